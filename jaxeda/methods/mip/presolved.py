"""`PresolvedModel`: all that is known of a model before the MIP search, and does not change during it."""

import functools
from typing import NamedTuple

import numpy as np

from jaxeda.core.scopes import float64
from jaxeda.methods.mip import tuning
from jaxeda.methods.mip.conditioning import SMALL
from jaxeda.methods.mip.tangents import Cutter
from jaxeda.model.feasibility import violation_of
from jaxeda.model.model import Model
from jaxeda.model.variables import Floats
from jaxeda.nlp.elastic import EDGE, NARROW
from jaxeda.symbolic import convexity, presolve
from jaxeda.symbolic.lifted import Lifted
from jaxeda.symbolic.linear import Box, Flags, LinearRows, joined
from jaxeda.symbolic.terms import MAXIMUM, PRODUCT

BEYOND = 1e-5  # A feasible point that passes a bound by this share of it refutes the proof.
_ROUNDING = 1e-11  # Of a master's bound, as a share of its terms.
_LAST_DIGITS = 1e-8  # The share of a real to which a local solve can be expected to find it.


class Point(NamedTuple):
    """`z` has all the columns of the lifted model."""

    z: Floats
    objective: float
    violation: float

    @property
    def rank(self) -> tuple[float, float]:
        return self.violation, self.objective


class PresolvedModel:
    """A bound must hold for `allowed`, the rows with all their tolerances. `rows` have only those that matter to a
    search, and a local solve aims at `aims`."""

    def __init__(self, model: Lifted, original: Model) -> None:
        self.model, self.space, self._original = model, original.space, original
        self.one_sided = model.rows.widened(model.tolerance).one_sided()
        box = presolve.tighten_bounds(model, self.one_sided, model.box)
        self.contradictory, self.box = box is None, presolve.ranges(model) if box is None else box
        self.rows, self.allowed = self.rows_within(self.box, False), self.rows_within(self.box, True)
        self.aims = model.rows.widened(EDGE * model.tolerance * (model.tolerance > NARROW))
        self.one_sided_aims = self.aims.one_sided()
        self.slivers = 1e-14 * np.minimum(self.box.upper - self.box.lower, 1)
        self.sides = convexity.sides_of(model, self.box)
        self.integers = np.flatnonzero(model.integer & ~self.box.fixed)
        varying = ~(self.box.fixed[model.terms.a] & self.box.fixed[model.terms.b])
        self.nonconvex = varying & self.sides.bent & ~convexity.has_exact_form(model, self.box)
        # The terms for which a master makes binaries of its own, such as the `min` that says "one or the other".
        self.disjunctions = int(np.sum(varying & self.sides.bent & model.terms.are(MAXIMUM)))
        self._products = model.terms.at(~self.nonconvex & model.terms.are(PRODUCT))
        self.has_many_products = self.work_of_products(self.box) > 1
        self.jumps = model.terms.at(model.terms.are_jumps)
        self.entries = len(model.rows.value) + 3 * len(model.terms) + len(model.cost)
        self.has_slow_masters = model.variables > tuning.MOST_VARIABLES_IN_A_MASTER

    def rows_within(self, box: Box, tolerant: bool) -> LinearRows:
        """With their wide tolerances. A narrow one counts too where the row's columns can change it only a little in
        `box`, and with `tolerant` for every inequality."""
        rows, tolerance = self.model.rows, self.model.tolerance
        reach = rows.largest(np.abs(rows.value) * np.minimum(box.upper - box.lower, 1)[rows.column])
        counts = (tolerance > NARROW) | ((reach > 0) & (reach < SMALL))
        # HiGHS gives an equality the same tolerance itself, and its presolve goes astray on a range so narrow.
        return rows.widened(tolerance * (counts | (tolerant & (rows.lower < rows.upper) & ~_are_whole(self.model))))

    def evaluate(self, x: Floats) -> Floats:
        """The user's own functions, at flat points as columns."""
        with float64():
            return np.asarray(self._original.rows(x))  # type: ignore[arg-type]

    def scores(self, rows: Floats) -> tuple[Floats, Floats]:
        """The objectives and violations."""
        model = self._original
        violation = violation_of(model.sides(rows), model.tolerances(), 0, np)  # type: ignore[arg-type]
        finite = np.isfinite(rows).all(axis=0)
        return np.where(finite, rows[0], np.inf), np.where(finite, violation, np.inf)

    @property
    def is_provable(self) -> bool:
        """Whether every term is convex or has an exact linear form, so that masters can close the gap."""
        return not (self.nonconvex.any() or self.contradictory)

    def work_of_products(self, box: Box) -> float:
        """The linear relaxation of many products is slow to solve. This is about the work of its root."""
        count = np.sum(~box.fixed[self._products.a] & ~box.fixed[self._products.b])
        return float((count / tuning.PRODUCTS_A_SECOND) ** 1.5)

    @functools.cached_property
    def cutter(self) -> Cutter:
        return Cutter(self.model, self.rows, self.box, self.sides)

    @functools.cached_property
    def unit(self) -> float:
        """A fair change in the objective, but no more than 1. No claim is the bolder for it."""
        reach = np.abs(self.model.cost) * np.minimum(self.box.upper - self.box.lower, 1)
        return float(min(reach.max(), 1)) or 1.0

    def resolution(self, point: Point) -> float:
        """A gap that counts as closed even where the objective is 0, and so has no digits of its own.

        The objective counts as 0 if it is no more than the last digits of the point's reals are worth. The gap is then
        that and the rounding of a bound, but always far less than any one term can change the objective.
        """
        cost, x, sides = np.abs(self.model.cost), point.z[: self.model.variables], self.jumps.w
        ways = np.random.default_rng(0).choice([-1, 1], (2, len(x))) * (np.arange(len(x)) < self.space.reals)
        with np.errstate(all="ignore"):
            step = _LAST_DIGITS * np.minimum(np.abs(x), self.space.upper - self.space.lower) + 2 * np.spacing(np.abs(x))
            moved = [self.model.completed(x + step * way) for way in (*ways, *-ways)]
            changes = [cost @ np.abs(z - point.z) for z in moved if np.array_equal(z[sides], point.z[sides])]
            span = np.where(self.model.whole & ~self.box.fixed, 1, self.box.upper - self.box.lower)
            reach = cost * span
        digits = float(max(filter(np.isfinite, changes), default=0.0))
        most = float(np.min(1e-6 * reach, initial=1e-9 * self.unit, where=reach > 0))
        if not abs(point.objective) <= min(digits, most):
            return 0.0
        rounding = _ROUNDING * (cost @ np.maximum(np.abs(point.z), np.minimum(span, 1)) + abs(self.model.offset))
        return float(min(digits + rounding, most))

    def is_closed(self, best: Point, bound: float, gap: float) -> bool:
        """Whether `bound` proves the point optimal to within this share of its objective."""
        left = best.objective - bound
        return bool(
            best.violation == 0
            and left < np.inf
            and (left <= gap * abs(best.objective) or left <= self.resolution(best))
        )

    def least_within(self, box: Box) -> float:
        """The bound that the columns' ranges give by themselves."""
        costly = np.flatnonzero(self.model.cost)
        cost = self.model.cost[costly]
        parts = np.append(cost * np.where(cost > 0, *box.at(costly)), self.model.offset)
        return float(parts.sum() - 4e-16 * len(parts) * np.abs(parts).sum())

    def below(self, objective: float, sides: LinearRows) -> LinearRows:
        """These one-sided rows, and one that keeps to points no worse than `objective`."""
        columns = np.flatnonzero(self.model.cost)
        limit = objective - self.model.offset + 1e-5 * abs(objective) + 1e-13 * abs(self.model.offset)
        cap = LinearRows(0 * columns, columns, self.model.cost[columns], np.array([-np.inf]), np.array([limit]))
        return joined([sides, cap])

    def columns_at(self, x: Floats) -> Floats:
        """Where a term is undefined, its column is put somewhere in the box."""
        z = self.model.completed(x)
        return np.where(np.isfinite(z), z, np.clip(0, *self.box))


def _are_whole(model: Lifted) -> Flags:
    """The rows whose values and limits are all whole numbers, to which a narrow tolerance adds nothing."""
    rows = model.rows
    limits = np.nan_to_num([rows.lower, rows.upper], posinf=0, neginf=0)
    return (rows.sums(~model.whole[rows.column] | (rows.value % 1 != 0)) == 0) & (limits % 1 == 0).all(axis=0)
