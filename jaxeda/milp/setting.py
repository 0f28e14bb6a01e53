"""`Setting`: all that is known of a model before a search, and does not change during one."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxeda.algebra import convexity, presolve
from jaxeda.algebra.lifted import Lifted
from jaxeda.algebra.linear import Box, Flags, LinearRows, joined
from jaxeda.algebra.terms import FLOOR, NEGATIVE, PRODUCT
from jaxeda.local.elastic import EDGE, NARROW
from jaxeda.milp import tuning
from jaxeda.milp.tangents import Cutter
from jaxeda.model.space import Space
from jaxeda.model.variables import Floats

# The user's own functions: from flat points, as columns, to their objectives and violations.
Judge = Callable[[Floats], tuple[Floats, Floats]]

SMALL_ROW = 1e-2  # With no larger coefficient than this, even a narrow tolerance lets a row's variables move.


class Point(NamedTuple):
    """`z` has all the columns of the lifted model."""

    z: Floats
    objective: float
    violation: float

    @property
    def rank(self) -> tuple[float, float]:
        return self.violation, self.objective

    def is_clearly_better(self, other: "Point") -> bool:
        if other.violation > 0:
            return self.violation < 0.8 * other.violation
        return self.violation == 0 and other.objective - self.objective > 1e-5 * abs(self.objective) + 1e-12


class Setting:
    """A bound must hold for `allowed`, the rows with all their tolerances. `rows` have only those that matter to a
    search, and a local solve aims at `aims`."""

    def __init__(self, model: Lifted, space: Space, judge: Judge) -> None:
        self.model, self.space, self.judge = model, space, judge
        wide, small = model.tolerance > NARROW, model.rows.largest(np.abs(model.rows.value)) < SMALL_ROW
        self.rows = model.rows.widened(model.tolerance * (wide | small))
        self.aims = model.rows.widened(EDGE * model.tolerance * wide)
        # HiGHS gives an equality the same tolerance itself, and its presolve goes astray on a range so narrow.
        self.allowed = model.rows.widened(
            model.tolerance * (wide | small | (model.rows.lower < model.rows.upper) & ~_are_whole(model))
        )
        self.one_sided, self.one_sided_aims = model.rows.widened(model.tolerance).one_sided(), self.aims.one_sided()
        box = presolve.narrowed(model, self.one_sided, model.box)
        self.contradictory, self.box = box is None, presolve.ranges(model) if box is None else box
        self.sides = convexity.sides_of(model, self.box)
        self.integers = np.flatnonzero(model.integer & ~self.box.fixed)
        varying = ~(self.box.fixed[model.terms.a] & self.box.fixed[model.terms.b])
        self.hard = varying & self.sides.bent & ~convexity.spelt_out(model, self.box)
        self._products = model.terms.at(~self.hard & model.terms.are(PRODUCT))
        self.is_heavy = self.work_of_products(self.box) > 1
        self.jumps = model.terms.at(model.terms.are(NEGATIVE, FLOOR))
        self.entries = len(model.rows.value) + 3 * len(model.terms) + len(model.cost)
        self.is_vast = model.variables > tuning.MOST_VARIABLES_IN_A_MASTER

    @property
    def is_provable(self) -> bool:
        """Whether every term is convex or has an exact linear form, so that masters can close the gap."""
        return not (self.hard.any() or self.contradictory)

    def work_of_products(self, box: Box) -> float:
        """The linear relaxation of many products is slow to solve. This is about the work of its root."""
        count = np.sum(~box.fixed[self._products.a] & ~box.fixed[self._products.b])
        return float((count / tuning.PRODUCTS_A_SECOND) ** 1.5)

    @functools.cached_property
    def cutter(self) -> Cutter:
        return Cutter(self.model, self.box, self.sides)

    @functools.cached_property
    def unit(self) -> float:
        """A fair change in the objective, but no more than 1. It sets what counts as an objective of 0."""
        reach = np.abs(self.model.cost) * np.minimum(self.box.upper - self.box.lower, 1)
        return float(min(reach.max(), 1)) or 1.0

    @property
    def rounding(self) -> float:
        """A gap that counts as closed even where the objective is 0."""
        return 1e-9 * self.unit

    def below(self, objective: float) -> LinearRows:
        """The one-sided rows, and one that keeps to points no worse than `objective`."""
        columns = np.flatnonzero(self.model.cost)
        limit = objective - self.model.offset + 1e-5 * (abs(objective) + self.unit)
        cap = LinearRows(0 * columns, columns, self.model.cost[columns], np.array([-np.inf]), np.array([limit]))
        return joined([self.one_sided, cap])

    def columns_at(self, x: Floats) -> Floats:
        """Where a term is undefined, its column is put somewhere in the box."""
        z = self.model.completed(x)
        return np.where(np.isfinite(z), z, np.clip(0, *self.box))


def _are_whole(model: Lifted) -> Flags:
    """The rows whose values and limits are all whole numbers, to which a narrow tolerance adds nothing."""
    rows = model.rows
    limits = np.nan_to_num([rows.lower, rows.upper], posinf=0, neginf=0)
    return (rows.sums(~model.whole[rows.column] | (rows.value % 1 != 0)) == 0) & (limits % 1 == 0).all(axis=0)
