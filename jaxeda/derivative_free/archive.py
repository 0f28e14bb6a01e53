"""Every point that one run has evaluated, with its values."""

from collections.abc import Generator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from jaxeda.model.coordinates import Coordinates, positions
from jaxeda.model.feasibility import Constraints
from jaxeda.model.variables import Floats
from jaxeda.nlp.elastic import EDGE, NARROW

T = TypeVar("T")
Index = NDArray[np.intp]
# A part of the search yields points in `Coordinates`, and is sent their numbers in the archive once they are evaluated.
Strand = Generator[Floats, Index, T]

_PENALTY = 100  # A value that repeats, and is this many times all others, is taken for one.


class Archive:
    """The arrays have room beyond `count`. A point that failed has NaN for its rows, and an infinite violation.

    Its `sides` are its objective, and then its constraints as numbers that are to be at most 0.
    """

    def __init__(self, within: Coordinates, logarithms: Any = ()) -> None:
        self._logarithms = list(logarithms)  # The positions of the variables on a log scale.
        self.within, self.count, self.best = within, 0, -1
        self.constraints = Constraints([], [], 0, 0)
        self.numbers: dict[bytes, int] = {}
        self.x, self.at = np.zeros((2, 0, within.space.size))
        self.rows, self.sides = np.zeros((2, 0, 1))
        self.objective, self.violation = np.zeros((2, 0))
        self.is_sample = np.zeros(0, bool)  # False for those that crowd round another, and would mislead a fit.
        self._highest: list[float] = []  # The two highest objectives.
        self.leaders: list[int] = []  # Each that was the best when it came.

    def rounded(self, x: Floats) -> Floats:
        """Points whose logarithms are coarse enough that two which differ also differ in value."""
        if not self._logarithms:
            return x
        at, x = self._logarithms, x.copy()
        lower, upper, coarse = self.within.lower[at], self.within.upper[at], np.round(x[:, at] * 2**44) / 2**44 + 0.0
        x[:, at] = np.where(coarse < lower + 2**-44, lower, np.where(coarse > upper - 2**-44, upper, coarse))
        return x

    def expect(self, constraints: Constraints) -> None:
        """Make room for these constraints, which are known only once a call has succeeded."""
        if constraints != self.constraints:
            self.constraints, room = constraints, len(self.x)
            self.rows = np.full((room, 1 + len(constraints.inequalities) + len(constraints.equalities)), np.nan)
            self.sides = self._sides(self.rows)

    def add(self, x: Floats, rows: Floats) -> None:
        new = slice(self.count, self.count + len(x))
        if new.stop > len(self.x):
            for name in ("x", "at", "rows", "sides", "objective", "violation", "is_sample"):
                old = getattr(self, name)
                setattr(self, name, np.concatenate([old, np.zeros((new.stop + 64, *old.shape[1:]), old.dtype)]))
        violation = self.constraints.violation(rows[:, 1:]) if rows.shape[1] > 1 else 0.0
        is_finite = np.isfinite(rows[:, 0] + violation)
        self.objective[new], self.violation[new] = (
            np.where(is_finite, part, np.inf) for part in (rows[:, 0], violation)
        )
        self.x[new], self.at[new], self.rows[new] = x, positions(self.within.space, x), rows
        self.sides[new] = np.where(is_finite[:, None], self._sides(rows), np.nan)
        self.is_sample[new], self.count = is_finite, new.stop
        for number, point in enumerate(x, new.start):
            self.numbers[point.tobytes()] = number
            if self.best < 0 or self.better(number, self.best):
                self.best = number
                self.leaders.append(number)
        self._hide_penalties(self.objective[new][is_finite].tolist())

    def _hide_penalties(self, objectives: list[float]) -> None:
        """A function may say "bad" with one huge number. Models are to see that as a failure, and not as a slope."""
        for objective in objectives:
            self._highest = sorted({*self._highest, objective})[-2:]
        if len(self._highest) == 2 and self._highest[1] in objectives:
            (second, worst), least = self._highest, self.objective[self.best]
            if worst - second > _PENALTY * (abs(second - least) + abs(second)):
                found = np.flatnonzero(self.objective[: self.count] == worst)
                if len(found) > 1:
                    self.sides[found], self.is_sample[found] = np.nan, False

    def are_usable(self, numbers: Any) -> Any:
        """Whether the points have values that a model can be made from."""
        return ~np.isnan(self.sides[numbers, 0])

    def _sides(self, rows: Floats) -> Floats:
        if rows.shape[1] == 1:
            return rows
        inequalities, _, of_inequalities, of_equalities = self.constraints
        f, g, h = np.split(rows, [1, 1 + len(inequalities)], axis=1)
        g = np.where(g == -np.inf, -1.0, g - (EDGE * of_inequalities if of_inequalities > NARROW else 0))
        band = of_equalities * (EDGE if of_equalities > NARROW else 0.01)
        return np.hstack([f, g, h - band, -h - band])

    def rank(self, number: int) -> tuple[float, float]:
        return self.violation[number], self.objective[number]

    def better(self, a: int, b: int) -> bool:
        return self.rank(a) < self.rank(b)

    def clearly_better(self, a: int, b: int) -> bool:
        """By more than the creeping of a search that has converged."""
        (violation, objective), (before, old) = self.rank(a), self.rank(b)
        if before > 0:
            return bool(violation < 0.99 * before)
        return bool(violation == 0 and old - objective > 1e-7 * abs(objective) + 1e-13)

    def in_order(self, numbers: Any) -> Index:
        numbers = np.asarray(numbers, np.intp)
        return numbers[np.lexsort((self.objective[numbers], self.violation[numbers]))]

    def choice_of(self, number: int) -> bytes:
        """The point's discrete values."""
        return self.at[number, self.within.space.reals :].tobytes()
