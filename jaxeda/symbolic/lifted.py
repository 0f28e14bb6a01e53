"""A model as linear rows over more columns: its variables, and a column for each nonlinear term and each operand.

Presolve, convexity, the sparse local solve and the master problems all work on this form.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from jaxeda.model.variables import Floats
from jaxeda.symbolic.graph import Sum
from jaxeda.symbolic.linear import Box, Flags, Indices, LinearRows, rows_of
from jaxeda.symbolic.terms import KINDS, NEGATIVE, POWER, PRODUCT, Kind, Terms

_DEEPEST, _FEW = 200, 32
_ROUNDING = 2.0**-52


class Unliftable(Exception):
    """The model has a part for which there is no kind of term."""


@dataclass(frozen=True)
class Lifted:
    """Minimise `cost @ z + offset`. The first columns are a flat point, and the next is the constant 1."""

    variables: int
    cost: Floats
    offset: float
    box: Box
    integer: Flags  # The columns that a master problem branches on,
    whole: Flags  # and all that are whole numbers if those are.
    level: Indices  # 0 for a variable, and for any other column one more than the highest that it reads.
    terms: Terms
    rows: LinearRows
    defines: Indices  # For each row, the column whose value it gives, or -1.
    origin: Indices  # For each row, the number of the model's constraint that it is, or -1.
    tolerance: Floats  # Of each row.

    @property
    def one(self) -> int:
        return self.variables

    @functools.cached_property
    def is_term(self) -> Flags:
        return np.isin(np.arange(len(self.cost)), self.terms.w)

    def completed(self, x: Floats) -> Floats:
        """All columns at a flat point."""
        z = np.zeros(len(self.cost))
        z[: self.variables], z[self.one] = x, 1
        for terms, sums, columns in self.levels:
            z[terms.w] = terms.values(z[terms.a], z[terms.b])
            z[columns] = sums.times(z) - sums.upper
        return z

    @functools.cached_property
    def levels(self) -> list[tuple[Terms, LinearRows, Indices]]:
        """In the order of evaluation: some terms, some rows that define sums, and the columns of those sums."""
        found = []
        for level in range(1, self.level.max() + 1):
            rows = (self.defines >= 0) & (self.level[self.defines] == level)
            found.append((self.terms.at(self.level[self.terms.w] == level), self.rows.only(rows), self.defines[rows]))
        return found


class Columns:
    """A lifted model in the making. A `Sum` here is over columns, and equal columns are shared."""

    def __init__(self, box: Box, integer: Flags, whole: Flags) -> None:
        self.one = count = len(integer)
        self.lower, self.upper = [*box.lower.tolist(), 1.0], [*box.upper.tolist(), 1.0]
        self._integer, self._whole, self._level = (
            [*integer.tolist(), False],
            [*whole.tolist(), True],
            [0] * (count + 1),
        )
        self._known: dict[tuple[object, ...], int] = {}
        self._terms: list[tuple[int, int, int, int, float]] = []
        self._rows: list[tuple[Sum, float, float, int, int, float]] = []

    def is_binary(self, column: int) -> bool:
        return self._whole[column] and self.lower[column] == 0 and self.upper[column] == 1

    def has_few_values(self, column: int) -> bool:
        return self._whole[column] and max(-self.lower[column], self.upper[column]) <= _FEW

    def least(self, expression: Sum) -> float:
        """By the bounds that the columns are born with, and rounded down."""
        parts, error = [], 0.0
        for j, weight in expression.items():
            end = (self.lower if weight > 0 else self.upper)[j]
            parts.append(part := weight * end)
            if abs(weight) != 1 and abs(end) != 1 and (weight % 1 or end % 1 or abs(part) > 2.0**53):
                error += _ROUNDING * abs(part)
        if not math.isfinite(sum(parts)):
            return -math.inf
        total = math.fsum([*parts, -error])
        return total if math.fsum([*parts, -error, -total]) >= 0 else math.nextafter(total, -math.inf)

    def is_whole(self, expression: Sum) -> bool:
        return all(self._whole[j] and float(weight).is_integer() for j, weight in expression.items())

    def column(self, expression: Sum) -> int:
        """One column with the value of `expression`."""
        if len(expression) == 1 and 1 in expression.values():
            return next(iter(expression))
        if (key := tuple(sorted(expression.items()))) not in self._known:
            self._known[key] = column = self._new(list(expression), self.is_whole(expression))
            self.lower[column] = self.least(expression)
            self.upper[column] = -self.least({j: -weight for j, weight in expression.items()})
            self.row(expression | {column: -1.0}, 0.0, 0.0, defines=column)
        return self._known[key]

    def term(self, kind: Kind, a: int, b: int | None = None, p: float = 0.0) -> Sum:
        b = self.one if b is None else b
        if (key := (kind, a, b, p)) not in self._known:
            closed = kind is PRODUCT or (kind is POWER and p > 0 and p.is_integer() and b == self.one)
            self._known[key] = w = self._new([a, b], kind.jumps or (closed and self._whole[a] and self._whole[b]))
            self._integer[w] = kind.jumps
            if kind is NEGATIVE or (kind is PRODUCT and self.is_binary(a) and self.is_binary(b)):
                self.lower[w], self.upper[w] = 0.0, 1.0
            self._terms.append((KINDS.index(kind), w, a, b, p))
        return {self._known[key]: 1.0}

    def row(
        self, expression: Sum, lower: float, upper: float, defines: int = -1, origin: int = -1, tolerance: float = 0.0
    ) -> None:
        entries = dict(expression)
        constant = entries.pop(self.one, 0.0)
        self._rows.append((entries, lower - constant, upper - constant, defines, origin, tolerance))

    def finished(self, objective: Sum) -> Lifted:
        cost = np.zeros(len(self.lower))
        cost[list(objective)] = list(objective.values())
        offset, cost[self.one] = float(cost[self.one]), 0
        table = np.array(self._terms, float).reshape(-1, 5).T
        kind, w, a, b = table[:4].astype(np.intp)
        entries, lower, upper, defines, origin, tolerance = list(zip(*self._rows, strict=True)) or [()] * 6
        rows = rows_of(entries, lower, upper)
        if not (np.isfinite([offset, *cost]).all() and np.isfinite(rows.value).all() and np.isfinite(rows.upper).all()):
            raise Unliftable
        return Lifted(
            self.one,
            cost,
            offset,
            Box(np.array(self.lower), np.array(self.upper)),
            np.array(self._integer),
            np.array(self._whole),
            np.array(self._level),
            Terms(kind, w, a, b, table[4]),
            rows,
            np.array(defines, np.intp),
            np.array(origin, np.intp),
            np.array(tolerance, float),
        )

    def _new(self, reads: list[int], whole: bool) -> int:
        level = 1 + max((self._level[j] for j in reads), default=0)
        if level > _DEEPEST:
            raise Unliftable
        self._level.append(level)
        self._whole.append(whole)
        self._integer.append(False)
        self.lower.append(-np.inf)
        self.upper.append(np.inf)
        return len(self._level) - 1
