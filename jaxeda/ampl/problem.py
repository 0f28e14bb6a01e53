"""`read_nl`: an .nl file as a `Problem`."""

import functools
import math
import os
import time
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.ampl.errors import MOST_TERMS, MOST_TOKENS, EmptyBounds, NlError
from jaxeda.ampl.header import Header
from jaxeda.ampl.names import read_names
from jaxeda.ampl.reader import NlFile, read_file
from jaxeda.errors import InputError
from jaxeda.methods.mip import SMALL
from jaxeda.model.model import Data
from jaxeda.model.problem import Problem, flat_of
from jaxeda.model.space import space_of
from jaxeda.model.tolerances import Default
from jaxeda.model.variables import Floats, Integer, Real, Variable
from jaxeda.symbolic.description import Description, OrderedSet
from jaxeda.symbolic.functions import TapeFunctions
from jaxeda.symbolic.graph import FIRST_VARIABLE, Graph, OutOfTime, Sum, TooManyTerms, constant
from jaxeda.symbolic.linear import Box, implied_bounds

# A little under 1e-6, so that a point is still within 1e-6 when another program, which rounds otherwise, checks it.
TOLERANCE = Default(0.99e-6)

Rows = list[tuple[str, Sum]]


def read_nl(path: str | os.PathLike[str]) -> Problem:
    """The model in an AMPL .nl file, text or binary, with names from the .col and .row files beside it.

    Without those, variables are v0, v1, ... and constraints c0, c1, ... Any fault of the file raises `NlError`.
    """
    return read_in_time(Path(path))


def read_in_time(path: Path, deadline: float = math.inf) -> "NlProblem":
    """It raises `OutOfTime` if a large file is still being read at `deadline`, on the `time.perf_counter` clock."""
    began = time.perf_counter()
    try:
        file = read_file(path, deadline)
        now = time.perf_counter()
        if now - began > 1 and now + (now - began) > deadline:  # Making the problem takes about as long again.
            raise OutOfTime
        return NlProblem(path, file)
    except OutOfTime:
        raise
    except TooManyTerms:
        raise NlError(f"{path}: multiplied out, the model is past the limit of {MOST_TERMS:,} terms") from None


class NlProblem(Problem):
    """A problem whose functions come from tapes, and which knows its file's start."""

    def __init__(self, path: Path, file: NlFile) -> None:
        header, graph = file.header, file.graph
        self.header, self._ranges = header, file.ranges
        names = read_names(path.with_suffix(".col"), header.variables, "v", header.variables + header.defined_variables)
        row_names = read_names(path.with_suffix(".row"), header.constraints, "c", header.constraints + 1)
        lower, upper = file.bounds.T
        lower = np.where(header.binary, np.maximum(lower, 0), lower)
        upper = np.where(header.binary, np.minimum(upper, 1), upper)
        variables = {
            name: _variable(path, header, name, *parts)
            for name, *parts in zip(names, header.integer, lower, upper, strict=True)
        }
        objective, *constraints = (functools.partial(self._part, part) for part in range(3))
        tolerances: dict[str, Any] = dict.fromkeys(["inequality_tolerance", "equality_tolerance"], TOLERANCE)
        super().__init__(variables, objective, *constraints, maximize=file.maximize, name=path.stem, **tolerances)

        flat, order = flat_of(self), np.argsort(header.integer, kind="stable")
        inequalities, equalities = _constraints(file, row_names)
        sets = {}
        for number, members in file.sets.items():
            sets[len(inequalities)] = OrderedSet([FIRST_VARIABLE + j for j in members], 1 if number > 0 else 2)
            inequalities.append((f"SOS set {abs(number)}", _outside(graph, sets[len(inequalities)])))
        rows = [graph.scale(flat.sign, file.objective), *(row for _, row in inequalities + equalities)]
        description = Description(graph, order, rows, len(inequalities), sets)
        self._functions = TapeFunctions(description, [name for name, _ in inequalities + equalities], 2 * MOST_TOKENS)
        flat.functions, self._functions.fingerprint = self._functions, file.fingerprint
        integer = header.integer[order]
        if description.linear is not None:
            # In a row whose coefficients are all tiny, even the narrow tolerance admits points that are far off.
            is_small = description.linear.largest(np.abs(description.linear.value)) < SMALL
            linear = description.linear.widened(np.where(is_small, TOLERANCE, 0.0))
            lower, upper = implied_bounds(linear, Box(flat.space.lower, flat.space.upper), integer)
            flat.space = space_of([Real(lower[~integer], upper[~integer]), Integer(lower[integer], upper[integer])])
        start = np.where(np.isfinite(file.start), file.start, np.nan)[order]
        flat.start = np.clip(np.where(integer, np.round(start), start), flat.space.lower, flat.space.upper)

    def duals(self, marginals: Floats) -> Floats:
        """For each of the file's constraints, the objective's change for a unit rise in its limit.

        `marginals` has its change for a unit of slack in each of the problem's own, which `_constraints` orders.
        """
        lower, upper = self._ranges.T
        equal = lower == upper
        sides = np.column_stack([~equal & (lower > -np.inf), ~equal & (upper < np.inf)])
        found = np.zeros(sides.shape)
        found[sides], found[equal, 1] = marginals[: sides.sum()], marginals[len(marginals) - equal.sum() :]
        return found[:, 1] - found[:, 0]

    def _part(self, part: int, v: dict[str, Array]) -> Array:
        """The objective, the inequalities or the equalities, as the function of `v` that every Problem has."""
        flat = flat_of(self)
        values = self._functions.values(jnp.array([v[name] for name in flat.encoding.slices], float), Data((), []))
        return (flat.sign * values.objective, *values.inequalities, *values.equalities)[part]


def _variable(path: Path, header: Header, name: str, integer: bool, lower: float, upper: float) -> Variable:
    if 0 < lower - upper <= 1e-12 * abs(upper):  # Two ways to compute one number.
        lower = upper
    try:
        return (Integer if integer else Real)(lower, upper)
    except InputError as error:
        if lower <= upper and max(lower, -upper) > 2.0**53:
            raise NlError(f"{path}: variable {name!r} is {error}") from None
        empty = EmptyBounds(f"{path}: variable {name!r} is {error}")
        empty.header = header
        raise empty from None


def _outside(graph: Graph, ordered: OrderedSet) -> Sum:
    """The sizes of the members that lie outside the largest window of neighbours."""
    sizes = [graph.absolute({member: 1.0}) for member in ordered.members]
    windows = [graph.add(*sizes[k : k + ordered.width]) for k in range(max(len(sizes) - ordered.width, 0) + 1)]
    return graph.subtract(graph.add(*sizes), graph.maximum(*windows))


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
