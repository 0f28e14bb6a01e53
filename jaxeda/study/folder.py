"""A study's folder: settings.json, and one .npz file in pieces/ for each finished piece."""

import dataclasses
import importlib.metadata
import json
import platform
from pathlib import Path
from typing import Any

import jax

import jaxeda
from jaxeda.algorithms import readings
from jaxeda.errors import InputError
from jaxeda.runtime.identity import different, same_problem
from jaxeda.storage import DAMAGE, read_arrays, require_writable, write_arrays, write_atomically
from jaxeda.study.outcome import Outcome
from jaxeda.study.plan import Piece, Plan

FORMAT, VERSION = "jaxeda study", 2
REPORT_FILES = ("runs.csv", "table.md", "table.tex", "convergence.png", "success.png", "solved.png")


class Folder:
    """Opens the folder of `plan`, or starts it. `identities` are those of the plan's problems.

    Afterwards `plan` is the plan to follow: a folder of version 1 goes on under the readings that it was made with.
    """

    def __init__(self, path: Path, plan: Plan, identities: dict[str, Any]) -> None:
        self.path, self.plan, self._file = path, plan, path / "settings.json"
        self._record: dict[str, Any] = {
            "format": FORMAT,
            "version": VERSION,
            "settings": plan.settings(),
            "environments": [],
            "identities": identities,
        }
        require_writable(path)
        if self._file.exists():
            self._record = self._stored()
        elif taken := [name for name in (*REPORT_FILES, "pieces") if (path / name).exists()]:
            raise self._refusal(f"already has {taken[0]}, which is not from a jaxeda study")

    def begin(self) -> None:
        """Record the settings, and the versions that are about to add pieces."""
        if (environment := _environment()) not in self._record["environments"]:
            self._record["environments"].append(environment)
            write_atomically(self._file, json.dumps(self._record, indent=1) + "\n")
        require_writable(self.path / "pieces")

    def load(self, piece: Piece) -> Outcome | None:
        """A stored piece. One that is missing or damaged is None, and is run again."""
        try:
            outcome = Outcome(**read_arrays(self._path_of(piece)))
            return outcome if all(len(part) == len(piece.runs) for part in outcome) else None
        except DAMAGE:
            return None

    def store(self, piece: Piece, outcome: Outcome) -> None:
        write_arrays(self._path_of(piece), outcome._asdict())

    def _path_of(self, piece: Piece) -> Path:
        """By number, since a user's names need not make good file names."""
        problem = list(self.plan.problems).index(piece.problem)
        algorithm = list(self.plan.algorithms).index(piece.algorithm)
        return self.path / "pieces" / f"{problem}-{algorithm}-{piece.runs.start}.npz"

    def _stored(self) -> dict[str, Any]:
        try:
            stored = json.loads(self._file.read_bytes())
            if stored["format"] != FORMAT or not isinstance(stored["environments"], list):
                raise ValueError
            objection = self._objection(stored)
        except DAMAGE:
            objection = "has a settings.json that is damaged, or is not from a jaxeda study"
        if objection:
            raise self._refusal(objection)
        return dict(stored)

    def _objection(self, stored: dict[str, Any]) -> str | None:
        """Why the stored study cannot be carried on with this plan, if it cannot."""
        if stored["version"] > VERSION:
            return f"has format version {stored['version']}, and needs a newer jaxeda"
        if stored["version"] == 1:
            earlier = {name: readings.as_in_version_1(algorithm) for name, algorithm in self.plan.algorithms.items()}
            self.plan = dataclasses.replace(self.plan, algorithms=earlier)
        parameters = {
            name: readings.completed(described, self.plan.algorithms[name])
            if name in self.plan.algorithms
            else described
            for name, described in stored["settings"]["parameters"].items()
        }
        settings = stored["settings"] | {"parameters": parameters}
        if difference := different(settings, self.plan.settings()):
            return f"holds a study with other settings ({difference})"
        for name, wanted in self._record["identities"].items():
            if not same_problem(stored["identities"][name], wanted):
                return f"holds a study with other settings (the problem {name} has changed)"
        return None

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"the folder {self.path} {cause}; it was left as it is. Choose another folder")


def _environment() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}
    machine = {"system": platform.system(), "processor": platform.machine(), "device": jax.devices()[0].device_kind}
    return {"jaxeda": jaxeda.__version__, "python": platform.python_version(), **libraries, **machine}
