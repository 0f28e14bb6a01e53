"""The checkpoint of a black box: a text file of JSON lines, to which each call is added as it ends."""

import json
import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from jaxeda.black_box.run import Values
from jaxeda.errors import InputError
from jaxeda.model.feasibility import Constraints
from jaxeda.model.problem import Problem, flat_of
from jaxeda.storage import DAMAGE, require_writable_file, write_atomically

FORMAT, VERSION = "jaxeda calls", 1
_SECONDS_BETWEEN_SYNCS = 1.0  # A line survives the end of the process at once, and a power cut only after this.


class Journal:
    """`calls` has what the file held, by run and by the bytes of the point. `declared` tells the problem."""

    def __init__(self, path: Path, problem: Problem, declared: str) -> None:
        self._path, self._problem, self._synced = path, problem, time.perf_counter()
        self._header = {"format": FORMAT, "version": VERSION, "problem": declared}
        self.calls: dict[int, dict[bytes, Values]] = {}
        self.constraints: Constraints | None = None
        require_writable_file(path)
        try:
            if contents := path.read_bytes() if path.exists() else b"":
                self._read(_whole_lines(contents))
        except InputError:
            raise
        except (*DAMAGE, AttributeError) as error:
            raise self._refusal(f"is damaged, or is no checkpoint of a black box ({error})") from None
        if self.constraints is None:  # Failures alone are not kept, so that a mended function starts afresh.
            self.calls.clear()
            write_atomically(path, json.dumps(self._header) + "\n")
        elif not contents.endswith(b"\n"):
            write_atomically(path, b"".join(line + b"\n" for line in _whole_lines(contents)))

    def _read(self, lines: list[bytes]) -> None:
        header, *entries = map(json.loads, filter(bytes.strip, lines))
        if header["format"] != FORMAT:
            raise ValueError("its header is of another format")
        if header["version"] > VERSION:
            raise self._refusal(f"has format version {header['version']}, and needs a newer jaxeda")
        if header["problem"] != self._header["problem"]:
            raise self._refusal("is from another problem, or from other args")
        for entry in entries:
            if "run" in entry:
                x, values = self._call(entry)
                self.calls.setdefault(int(entry["run"]), {})[x] = values
            else:
                tolerances = self._problem.inequality_tolerance, self._problem.equality_tolerance
                self.constraints = Constraints(list(entry["inequalities"]), list(entry["equalities"]), *tolerances)

    def _call(self, entry: dict[str, Any]) -> tuple[bytes, Values]:
        flat = flat_of(self._problem)
        x = np.array(entry["x"], np.float64).reshape(flat.encoding.size)
        if not np.all((flat.space.lower <= x) & (x <= flat.space.upper)):
            raise ValueError("a point is out of bounds")
        if entry["values"] is None:
            return x.tobytes(), None
        inequalities, equalities, *_ = self.constraints  # type: ignore[misc]
        rows = np.array(entry["values"], np.float64).reshape(1 + len(inequalities) + len(equalities))
        rows[0] *= flat.sign
        return x.tobytes(), rows

    def add(self, run: int, x: bytes, values: Values, constraints: Constraints | None) -> None:
        entries: list[dict[str, Any]] = []
        if self.constraints is None and constraints is not None:
            self.constraints = constraints
            entries.append({"inequalities": constraints.inequalities, "equalities": constraints.equalities})
        shown = None if values is None else [flat_of(self._problem).sign * values[0], *values[1:]]
        entries.append({"run": run, "x": np.frombuffer(x).tolist(), "values": shown})
        try:
            with self._path.open("a", encoding="ascii", newline="") as file:
                file.write("".join(json.dumps(entry) + "\n" for entry in entries))
                if time.perf_counter() > self._synced + _SECONDS_BETWEEN_SYNCS:
                    file.flush()
                    os.fsync(file.fileno())
                    self._synced = time.perf_counter()
        except OSError as error:
            raise InputError(f"cannot write {self._path}: {error.strerror}") from None

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"the checkpoint {self._path} {cause}; it was left as it is. Give another path to start anew")


def _whole_lines(contents: bytes) -> list[bytes]:
    """A kill may have cut the last one short."""
    *lines, rest = contents.split(b"\n")
    return [*lines, rest] if rest.rstrip().endswith(b"}") else lines
