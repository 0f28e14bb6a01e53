"""Hand a presolved model to SCIP, whose spatial branch and bound proves what outer approximation cannot."""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxeda.methods.mip import Point, PresolvedModel
from jaxeda.model.variables import Floats
from jaxeda.search.base import GAP
from jaxeda.symbolic import terms
from jaxeda.symbolic.linear import LinearRows

_NAMES = {
    terms.PRODUCT: "product",
    terms.MAXIMUM: "maximum",
    terms.HYPOTENUSE: "hypotenuse",
    terms.NEGATIVE: "negative",
    terms.FLOOR: "floor",
    terms.POWER: "power",
    terms.SINE: "sin",
    terms.COSINE: "cos",
    terms.EXP: "exp",
    terms.LOG: "log",
    terms.ENTROPY: "entropy",
    terms.TANH: "tanh",
    terms.ATAN: "atan",
}
_EPSILON, _HUGE = 1e-9, 1e15  # SCIP takes a number below the first for 0, and does no arithmetic with the second.
# Its bound is lowered by a share of itself, for points that spend a narrow tolerance, and for its own rounding.
_SHARE, _MARGIN = 1e-5, 2e-8


def is_well_scaled(presolved: PresolvedModel) -> bool:
    """Whether SCIP's absolute tolerances leave the model as it is."""
    model, rows, (lower, upper) = presolved.model, presolved.rows, presolved.box
    weights = np.abs(np.append(rows.value, model.cost * _scale_of(presolved)))
    sizes = np.maximum(-lower, upper)[np.append(rows.column, np.arange(len(model.cost)))]
    with np.errstate(invalid="ignore"):
        is_lost = (weights > 0) & (weights < 2 * _EPSILON) & (weights * np.minimum(sizes, _HUGE) > 1e-7)
    return not (is_lost.any() or np.any(weights > _HUGE) or _has_tiny_ranges(presolved))


def _has_tiny_ranges(presolved: PresolvedModel) -> bool:
    """Whether a variable's whole range is too small for SCIP to see, and yet matters to the objective or a row."""
    model, space = presolved.model, presolved.space
    is_tiny = (space.lower < space.upper) & (space.upper - space.lower < 1000 * _EPSILON)
    if not is_tiny.any():
        return False
    with np.errstate(all="ignore"):
        low, high = (
            model.completed(np.where(is_tiny, end, (space.low + space.high) / 2)) for end in (space.lower, space.upper)
        )
        of_the_objective = abs(model.cost @ (high - low)) / (abs(model.cost @ low + model.offset) or 1)
        return not np.all(np.append(np.abs(model.rows.times(high - low)), of_the_objective) < 1e-6)


def _scale_of(presolved: PresolvedModel) -> float:
    """A tiny objective is scaled up, or it would drown in SCIP's tolerances."""
    return 1 / presolved.unit


class Scip:
    """A solve that goes on beside the caller. `bound` is the best so far, and infinite if no point is feasible."""

    def __init__(self, presolved: PresolvedModel) -> None:
        self._scale, self.bound, self.has_ended = _scale_of(presolved), -np.inf, False
        self._inbox, self._outbox = queue.SimpleQueue[Any](), queue.SimpleQueue[Any]()
        self._process = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("scip_worker.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,  # Ctrl-C is for us.
        )
        self._outbox.put(_form_of(presolved, self._scale))
        for work, pipe in (self._write, self._process.stdin), (self._read, self._process.stdout):
            threading.Thread(target=work, args=(pipe,), daemon=True).start()

    def give(self, point: Point) -> None:
        self._outbox.put((point.z.tolist(), self._scale * point.objective))

    def news(self, seconds: float = 0) -> tuple[float, Floats] | None:
        """Take in its reports, after waiting this long at most for one. Returns a new objective and flat point."""
        found = None
        with contextlib.suppress(queue.Empty):
            while (report := self._inbox.get(timeout=max(seconds, 0))) is not None:
                (bound, point), seconds = report, 0
                bound -= _SHARE * abs(bound) + _MARGIN if np.isfinite(bound) else 0
                self.bound = max(self.bound, bound / self._scale)
                found = found if point is None else (point[0] / self._scale, np.array(point[1]))
            self.has_ended = True
        return found

    @property
    def has_failed(self) -> bool:
        return self.has_ended and self._process.wait() != 0

    def close(self) -> None:
        self._outbox.put(None)
        self._process.kill()
        self._process.wait()

    def _write(self, pipe: IO[bytes]) -> None:
        with contextlib.suppress(OSError), pipe:
            while (message := self._outbox.get()) is not None:
                pickle.dump(message, pipe)
                pipe.flush()

    def _read(self, pipe: IO[bytes]) -> None:
        with contextlib.suppress(EOFError, OSError, pickle.UnpicklingError), pipe:
            while True:
                self._inbox.put(pickle.load(pipe))
        self._inbox.put(None)


def _form_of(presolved: PresolvedModel, scale: float) -> dict[str, Any]:
    """The model in plain lists. Each column is a kind, its operands and its numbers, and comes after its operands."""
    model, each = presolved.model, presolved.model.terms
    columns: list[Any] = [("variable", [], [])] * len(model.cost)
    columns[model.one], rows = ("sum", [], [1.0]), []
    for (operands, weights, lower, upper), defined in zip(_listed(presolved.rows), model.defines.tolist(), strict=True):
        if defined < 0:
            rows.append((operands, weights, lower, upper))
            continue
        del weights[operands.index(defined)], operands[operands.index(defined)]
        columns[defined] = "sum", operands, [*weights, -upper]
    for number, w, a, b, p in zip(
        *(part.tolist() for part in (each.kind, each.w, each.a, each.b, each.p)), strict=True
    ):
        kind = terms.KINDS[number]
        is_absolute = kind is terms.MAXIMUM and p == 0
        has_two = not is_absolute and (b != model.one or kind in (terms.PRODUCT, terms.MAXIMUM, terms.HYPOTENUSE))
        columns[w] = "absolute" if is_absolute else _NAMES[kind], [a, b][: 1 + has_two], [p]
    factors = [j for kind, operands, _ in columns if kind == "product" for j in operands]
    costly = np.flatnonzero(model.cost).tolist()
    read = [*costly, *(j for _, operands, _ in columns for j in operands), *(j for row in rows for j in row[0])]
    return {
        "variables": model.variables,
        "columns": columns,
        "uses": np.bincount(np.array(read, int), minlength=len(columns)).tolist(),
        # If they are nonlinear, these get variables. An indicator must be linear, and a product of sums would be
        # multiplied out, after which rounding can hide a root from SCIP.
        "isolated": set(each.a[each.are(terms.NEGATIVE)].tolist())
        | {j for j in factors if len(columns[j][1]) > 1 and columns[j][0] == "sum"},
        "lower": model.box.lower.tolist(),
        "upper": model.box.upper.tolist(),
        "integer": model.integer.tolist(),
        "rows": rows,
        "objective": (costly, (scale * model.cost[costly]).tolist(), scale * model.offset),
        "gap": GAP / 3,  # A cutoff may take this much too, and the margin takes a little more.
    }


def _listed(rows: LinearRows) -> list[tuple[list[int], list[float], float, float]]:
    found: list[Any] = [([], [], *ends) for ends in zip(rows.lower.tolist(), rows.upper.tolist(), strict=True)]
    for row, column, value in zip(rows.row.tolist(), rows.column.tolist(), rows.value.tolist(), strict=True):
        found[row][0].append(column)
        found[row][1].append(value)
    return found
