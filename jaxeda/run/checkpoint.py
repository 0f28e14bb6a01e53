"""Checkpoints: a NumPy .npz archive of named arrays with a JSON header, and no pickle."""

import json
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxeda.core.formats import Format
from jaxeda.core.storage import read_arrays, write_arrays
from jaxeda.errors import InputError
from jaxeda.run.identity import code_of, different, evaluated_again, is_edited, match
from jaxeda.run.plan import Plan
from jaxeda.run.runs import Runs
from jaxeda.run.search import Search, named
from jaxeda.search import readings
from jaxeda.search.base import Algorithm, described

FORMAT = Format("jaxeda checkpoint", 4, "a checkpoint")
_UNSTATED = {"dtype": "float64"}  # A setting that is stored only if it has another value.
_ROOM_TO_GO_ON = 1000  # Evaluations.
_LATER_ARRAYS = ".state.bound", ".state.target"  # Which older files lack.


class Checkpoint:
    """The file at `path`, which need not exist yet."""

    def __init__(self, path: Path, every: float) -> None:
        self._path, self._every, self._saved = path, every, time.perf_counter()
        self._arrays: dict[str, Any] = {}
        self._stored: dict[str, Any] = {}
        self._is_exact = True
        if path.exists():
            with FORMAT.reading(self._refusal):
                self._arrays = read_arrays(path)
                self._stored = json.loads(self._arrays["header"].tobytes())
                FORMAT.version_of(self._stored, self._refusal)
        # The version in which the runs began decides their readings, however often they are saved again.
        began = self._stored.get("began", self._stored.get("version", FORMAT.version))
        self._header: dict[str, Any] = FORMAT.header | {"began": began}

    def continuing(self, algorithm: Algorithm) -> Algorithm:
        """`algorithm`, under the readings with which the stored runs began."""
        if not self._stored:
            return algorithm
        with FORMAT.reading(self._refusal):
            return readings.continuing(self._header["began"], self._stored["settings"]["algorithm"], algorithm)

    def expect(self, problem: dict[str, Any], algorithm: Algorithm, settings: dict[str, Any]) -> None:
        """Refuse a file that is not from a solve of `problem` (its identity) with `algorithm` and `settings`."""
        settings = {"algorithm": described(algorithm), **settings}
        if stored := self._stored:
            with FORMAT.reading(self._refusal):
                stored["settings"]["algorithm"] = readings.completed(stored["settings"]["algorithm"], algorithm)
                if (found := match(stored["problem"], problem)) == "other":
                    raise self._refusal("is from another problem, or from other args")
                self._is_exact = found == "same"
                if is_edited(stored.get("code", {}), code_of(algorithm)):
                    raise self._refusal(f"is from other code: {type(algorithm).__name__} has changed")
                if differences := different(_UNSTATED | stored["settings"], _UNSTATED | settings):
                    raise self._refusal(f"was made with other settings ({differences})")
        self._header |= {"problem": problem, "settings": settings, "code": code_of(algorithm)}

    def restore(self, plan: Plan, runs: Runs, searches: list[Search], batch_size: int) -> int:
        """Fill `runs` from the file, if there is one. Returns its batch size: XLA may round others differently.

        If the model may have changed, a method that stops by itself goes on afresh from the stored best points.
        """
        revision, state = plan.method.revision, runs.state
        if self._stored:
            with FORMAT.reading(self._refusal):
                batch_size, is_current = int(self._stored["batch_size"]), self._stored.get("revision", 1) == revision
                with_search = is_current and (self._is_exact or plan.method.default_budget is not None)
                _fill(runs, self._arrays, with_search, self._is_exact)
                for search in searches:
                    search.restore(self._arrays if with_search else None)
            if not self._is_exact:
                violation = evaluated_again(plan.model, self._header["problem"], state.best, plan.dtype == "float32")
                if violation is None:
                    raise self._refusal("is from another problem: its best point has another objective now")
                state.best.violation[:] = violation
        self._header |= {"batch_size": batch_size, "revision": revision}
        self._arrays = {}
        return batch_size

    def save(self, runs: Runs, searches: list[Search]) -> None:
        header = np.frombuffer(json.dumps(self._header).encode(), np.uint8)
        populations = {f"population {generation}": members for generation, members in (runs.populations or {}).items()}
        own = {name: array for search in searches for name, array in search.stored().items()}
        write_arrays(self._path, {"header": header, **_named(runs), **own, **populations})
        self._saved = time.perf_counter()

    def save_if_due(self, runs: Runs, searches: list[Search]) -> None:
        if time.perf_counter() - self._saved >= self._every:
            self.save(runs, searches)

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"the checkpoint {self._path} {cause}; it was left as it is. Give another path to start anew")


def holds_a_state(path: Path | None) -> bool:
    """Whether there is a file of this format there, and not a black box's list of calls."""
    return path is not None and path.is_file() and zipfile.is_zipfile(path)


def _named(runs: Runs) -> dict[str, Any]:
    return named(".state", runs.state) | {".history": runs.history}


def _fill(runs: Runs, arrays: dict[str, Any], with_search: bool, is_exact: bool) -> None:
    """A search of another revision starts afresh from the stored best points, counts and history."""
    for name, leaf in _named(runs).items():
        if name in _LATER_ARRAYS and name not in arrays:
            continue
        if with_search or not name.startswith(".state.search"):
            stored = arrays[name]
            if stored.shape != leaf.shape or stored.dtype != leaf.dtype:
                raise ValueError(f"{name} has the wrong shape or type")
            leaf[...] = stored
    if not with_search:  # Its proofs are not taken on trust either. A run that one had ended goes on to a new one.
        state = runs.state
        is_in_doubt = (state.bound > -np.inf) | (not is_exact)
        state.done[is_in_doubt & (state.budget - state.evaluations > _ROOM_TO_GO_ON)] = False
        state.bound[:] = -np.inf
    runs.populations = {int(name.split()[1]): arrays[name] for name in arrays if name.startswith("population ")}
