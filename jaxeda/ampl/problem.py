"""`read_nl`: an .nl file as a `Problem`."""

import functools
import os
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.algebra.functions import TapeFunctions
from jaxeda.algebra.graph import FIRST_VARIABLE, MOST_TERMS, ONE, Graph, Sum, TooManyTerms, constant
from jaxeda.algebra.tightening import implied_bounds
from jaxeda.ampl.errors import NlError
from jaxeda.ampl.names import read_names
from jaxeda.ampl.reader import NlFile, read_file
from jaxeda.errors import InputError
from jaxeda.model.model import Functions, LinearRows
from jaxeda.model.problem import Problem
from jaxeda.model.space import space_of
from jaxeda.model.variables import Floats, Integer, Real, Variable

# A little under 1e-6, so that a point is still within 1e-6 when another program, which rounds otherwise, checks it.
TOLERANCE = 0.99e-6

Rows = list[tuple[str, Sum]]


def read_nl(path: str | os.PathLike[str]) -> Problem:
    """The model in an AMPL .nl file, text or binary, with names from the .col and .row files beside it.

    Without those, variables are v0, v1, ... and constraints c0, c1, ... Any fault of the file raises `NlError`.
    """
    try:
        return NlProblem(Path(path), read_file(Path(path)))
    except TooManyTerms:
        raise NlError(f"{path}: the model and its derivatives are past the limit of {MOST_TERMS:,} terms") from None


class NlProblem(Problem):
    """A problem whose functions come from tapes, and which knows its linear rows and its file's start."""

    def __init__(self, path: Path, file: NlFile) -> None:
        self._header = header = file.header
        names = read_names(path.with_suffix(".col"), header.variables, "v", header.variables)
        row_names = read_names(path.with_suffix(".row"), header.constraints, "c", header.constraints + 1)
        lower, upper = file.bounds.T
        lower = np.where(header.binary, np.maximum(lower, 0), lower)
        upper = np.where(header.binary, np.minimum(upper, 1), upper)
        variables = {
            name: _variable(path, name, *parts)
            for name, *parts in zip(names, header.integer, lower, upper, strict=True)
        }
        objective, *constraints = (functools.partial(self._part, part) for part in range(3))
        tolerances: dict[str, Any] = dict.fromkeys(["inequality_tolerance", "equality_tolerance"], TOLERANCE)
        super().__init__(variables, objective, *constraints, maximize=file.maximize, name=path.stem, **tolerances)

        order, graph = np.argsort(header.integer, kind="stable"), file.graph
        inequalities, equalities = _constraints(file, row_names)
        self._functions = TapeFunctions(graph, order, graph.scale(self._sign, file.objective), inequalities, equalities)
        sides = [row for _, row in inequalities + equalities] + [graph.scale(-1, row) for _, row in equalities]
        self._linear = _linear_rows(graph, sides, order)
        integer, declared = header.integer[order], self._space
        if self._linear is not None:
            lower, upper = implied_bounds(self._linear, declared.lower, declared.upper, integer)
            self._space = space_of([Real(lower[~integer], upper[~integer]), Integer(lower[integer], upper[integer])])
        start = np.where(np.isfinite(file.start), file.start, np.nan)[order]
        self._start = np.clip(np.where(integer, np.round(start), start), self._space.lower, self._space.upper)

    def _trace(self, shapes: Any) -> Functions:
        if shapes is not None:
            raise InputError("a model from an .nl file takes no args")
        return self._functions

    def _part(self, part: int, v: dict[str, Array]) -> Array:
        """The objective, the inequalities or the equalities, as the function of `v` that every Problem has."""
        values = self._functions.values(jnp.array([v[name] for name in self._encoding.slices], float), None)
        return (self._sign * values.objective, *values.inequalities, *values.equalities)[part]


def _variable(path: Path, name: str, integer: bool, lower: float, upper: float) -> Variable:
    try:
        return (Integer if integer else Real)(lower, upper)
    except InputError as error:
        raise NlError(f"{path}: variable {name!r} is {error}") from None


def _constraints(file: NlFile, names: list[str]) -> tuple[Rows, Rows]:
    """The inequalities, two for a range, and the equalities."""
    graph, inequalities, equalities = file.graph, [], []
    for name, body, (lower, upper) in zip(names, file.bodies, file.ranges.tolist(), strict=True):
        if lower == upper:
            equalities.append((name, graph.subtract(body, constant(upper))))
            continue
        if lower > -np.inf:
            inequalities.append((name, graph.subtract(constant(lower), body)))
        if upper < np.inf:
            inequalities.append((name, graph.subtract(body, constant(upper))))
    return inequalities, equalities


def _linear_rows(graph: Graph, sides: list[Sum], order: Any) -> LinearRows | None:
    """Those of the rows `sides` <= 0 that are linear."""
    inputs = FIRST_VARIABLE + graph.variables
    linear = [row for row in sides if row and max(row) < inputs and np.isfinite(list(row.values())).all()]
    dense: Floats = np.zeros((len(linear), inputs))
    for row, terms in zip(dense, linear, strict=True):
        row[list(terms)] = list(terms.values())
    return LinearRows(dense[:, FIRST_VARIABLE + order], -dense[:, ONE]) if linear else None
