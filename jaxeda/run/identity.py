"""Tell whether stored work belongs to this problem, on any machine and any version of jax."""

import hashlib
from typing import Any

import numpy as np

from jaxeda.model.arguments import Arguments
from jaxeda.model.black_box import BlackBox
from jaxeda.model.problem import Problem, flat_of
from jaxeda.model.variables import Discrete, Permutation, Real
from jaxeda.run import host_model

_PROBES = 16
_MOST_ROWS = 32


def identity(problem: Problem, args: Arguments | None = None) -> dict[str, Any]:
    """What is declared, as a hash, and what the functions compute, as their values at a few fixed points.

    Call it in float64.
    """
    if isinstance(problem, BlackBox):  # Its calls are too expensive for this.
        return {"declared": declaration(problem, args), "probes": []}
    model = flat_of(problem).model(args)
    rows = host_model.tolerant_rows(model, _probe_points(problem))
    with np.errstate(all="ignore"):
        squashed = np.nan_to_num(np.arcsinh(rows), nan=1e3, posinf=2e3, neginf=-2e3)
    # Many rows are folded into a few sums, to keep the record short.
    folded = [squashed[:, first::_MOST_ROWS].sum(axis=1) for first in range(min(rows.shape[1], _MOST_ROWS))]
    declared = declaration(problem, args, (model.inequalities, model.equalities))
    return {"declared": declared, "probes": np.ravel(folded).tolist()}


def declaration(problem: Problem, args: Arguments | None, constraints: tuple[int, ...] = ()) -> str:
    """A hash of the variables, the tolerances, the sense, the numbers in `args` and the counts of `constraints`."""
    digest, tolerances = hashlib.sha256(), [problem.inequality_tolerance, problem.equality_tolerance]
    numbers: list[Any] = [[*constraints, problem.maximize, *tolerances], *(args.numbers() if args else [])]
    for name, variable in problem.variables.items():
        # The text of any other kind of label may hold its address in memory.
        labels = [str(label) for label in getattr(variable, "labels", ()) if isinstance(label, str | int | float)]
        digest.update(repr((name, type(variable).__name__, variable.shape, labels)).encode() + b"log" * variable.log)
        numbers += [variable.low, variable.high, getattr(variable, "values", [])]
    for array in numbers:
        digest.update(np.asarray(array, "<c16").tobytes())
    return digest.hexdigest()


def typical_objective(problem: Problem) -> float:
    """The median size of the objective over the same fixed points, or 1 if that says nothing. Call it in float64."""
    if isinstance(problem, BlackBox):
        return 1.0
    sizes = np.abs(host_model.tolerant_rows(flat_of(problem).model(), _probe_points(problem))[:, 0])
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return float(np.median(sizes)) if len(sizes) else 1.0


def same_problem(a: dict[str, Any], b: dict[str, Any]) -> bool:
    return a["declared"] == b["declared"] and np.allclose(a["probes"], b["probes"], rtol=1e-10, atol=1e-11)


def different(stored: Any, wanted: Any, name: str = "") -> str:
    """The first setting in which two JSON values differ, or "" if there is none."""
    if isinstance(stored, dict) and isinstance(wanted, dict) and stored.keys() == wanted.keys():
        found = (different(stored[key], wanted[key], f"{name} {key}".strip()) for key in stored)
        return next(filter(None, found), "")
    if stored == wanted:
        return ""
    stored, wanted = (str(list(value) if isinstance(value, dict) else value)[:100] for value in (stored, wanted))
    return f"{name}: {stored} there, {wanted} here"


def _probe_points(problem: Problem) -> Any:
    """Points spread over the declared ranges by multiples of √2, so that they depend on no generator."""
    columns: list[Any] = []
    for variable in flat_of(problem).encoding.in_flat_order():
        count = np.arange(1, variable.size + 1) + sum(column.shape[1] for column in columns)
        u = (np.arange(1, _PROBES + 1)[:, None] * np.sqrt(2) * count + np.sqrt(3) * count**2) % 1
        if isinstance(variable, Discrete):
            columns.append(variable.values[(u * len(variable.values)).astype(int)])
            continue
        if isinstance(variable, Permutation):
            columns.append(u.argsort(axis=1))
            continue
        low, high = (np.log(end.ravel()) if variable.log else end.ravel() for end in (variable.low, variable.high))
        low = np.where(np.isfinite(low), low, np.minimum(high, 0) - 10)
        x = low + u * (np.where(np.isfinite(high), high, np.maximum(low, 0) + 10) - low)
        columns.append(np.where(isinstance(variable, Real) & (low <= x) & (x <= high), x, np.round(x)))
    return np.concatenate(columns, axis=1)
