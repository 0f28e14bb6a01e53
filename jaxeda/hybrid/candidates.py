"""The points that a step evaluates, and which of them may become the best.

A narrow tolerance is room for rounding. A point that spends it on the objective counts as slightly infeasible here,
unless an exact local solve has just found nothing nearby that does without.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxeda.arrays import for_each_lane, stored, xp
from jaxeda.hybrid import jobs, rounding
from jaxeda.hybrid.lanes import Lanes
from jaxeda.model.feasibility import violation_of
from jaxeda.model.model import Model
from jaxeda.nlp.elastic import NARROW
from jaxeda.nlp.interior_point import SOLVED, Solve
from jaxeda.operators import order
from jaxeda.operators.order import Points

_UNSPENT = 1e-13  # A breach up to this is the rounding of the model itself.
_PENALTY_FACTOR = 10  # Times a solve's highest penalty, which outweighs any gain from a breach.


class Candidates(NamedTuple):
    """`spent` sums each point's breaches of the constraints with a narrow tolerance."""

    points: Points
    spent: Array
    is_spending: Array  # Whether any of them is more than rounding.

    def part(self, start: int, stop: int | None) -> "Candidates":
        return Candidates(
            Points(*(part[..., start:stop] for part in self.points)),
            self.spent[start:stop],
            self.is_spending[start:stop],
        )

    def without_tolerance(self) -> Points:
        spending = (self.points.violation == 0) & self.is_spending
        return self.points._replace(violation=xp.where(spending, self.spent, self.points.violation))


def evaluate(model: Model, x: Array, wanted: Array) -> Candidates:
    """Points that are not `wanted` get the worst score."""
    rows = stored(model.rows(x))
    sides, tolerances = model.sides(rows), model.tolerances()
    counted = wanted & xp.all(xp.isfinite(rows), axis=0)
    violation = violation_of(sides, tolerances, 0)
    spent = xp.sum(xp.where(tolerances <= NARROW, xp.maximum(sides, 0.0), 0.0), axis=0)
    is_spending = xp.any((tolerances <= NARROW) & (sides > model.narrowed(_UNSPENT)), axis=0)
    objective, violation, spent = stored([xp.where(counted, part, np.inf) for part in (rows[0], violation, spent)])
    return Candidates(Points(x, objective, violation), spent, stored(is_spending))


def best_roundings(roundings: Candidates, lanes: Lanes, has_reals: bool) -> Points:
    """For each lane, the best of `rounding.variants`, with what it spends of the tolerance at a high penalty."""
    solve, count = lanes.solve, len(lanes.solve.unit)
    x, objective, violation = roundings.points
    costs = objective
    if has_reals and len(solve.penalties):
        exact = (solve.status == SOLVED) & jobs.at_leaf(lanes.job)
        violation = xp.where(_repeated(exact, rounding.VARIANTS), violation, roundings.without_tolerance().violation)
        costs = charged(roundings, solve)
    x, objective, violation, costs = (
        xp.swapaxes(part.reshape(*part.shape[:-1], -1, count), 0, -2) for part in (x, objective, violation, costs)
    )
    least = violation == xp.min(violation, axis=0)
    chosen = xp.where(least & xp.isfinite(costs), costs, np.inf).argmin(axis=0)
    return Points(*(for_each_lane(part, chosen) for part in (x, objective, violation)))


def charged(found: Candidates, solve: Solve) -> Array:
    """The objectives of some points from each lane, with what they spend of the tolerance at a high penalty."""
    if not len(solve.penalties):
        return found.points.objective
    prices = _PENALTY_FACTOR * xp.max(solve.penalties, axis=0)
    return found.points.objective + _repeated(prices, len(found.spent) // len(prices)) * found.spent


def eligible(samples: Candidates, best: Points, polished: Array) -> Points:
    """The global search's points as rivals of `best`. Past a local solve's result they can only creep."""
    points = samples.without_tolerance()
    creeping = polished & (best.violation == 0) & ~order.clearly_better(points, best)
    return points._replace(violation=xp.where(creeping, np.inf, points.violation))


def _repeated(array: Array, times: int) -> Array:
    return xp.concatenate([array] * times, axis=-1)
