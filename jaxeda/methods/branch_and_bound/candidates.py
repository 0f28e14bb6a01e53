"""Which of the points that a step evaluates may become the best.

A narrow tolerance is room for rounding. A point that spends it on the objective counts as slightly infeasible here,
unless an exact local solve has just found nothing nearby that does without.
"""

import numpy as np
from jax import Array

from jaxeda.core.arrays import for_each_lane, xp
from jaxeda.methods.branch_and_bound import jobs
from jaxeda.methods.branch_and_bound.lanes import Lanes
from jaxeda.nlp.interior_point import SOLVED
from jaxeda.search import order, rounding
from jaxeda.search.order import Points
from jaxeda.search.scoring import Candidates

_PENALTY_FACTOR = 10  # Times a solve's highest penalty, which outweighs any gain from a breach.


def best_roundings(roundings: Candidates, lanes: Lanes, has_reals: bool) -> Points:
    """For each lane, the best of `rounding.variants`, with what it spends of the tolerance at a high penalty."""
    solve, count = lanes.solve, len(lanes.solve.unit)
    x, objective, violation = roundings.points
    costs = objective
    if has_reals and len(solve.penalties):
        exact = (solve.status == SOLVED) & jobs.at_leaf(lanes.job)
        violation = xp.where(_repeated(exact, rounding.VARIANTS), violation, roundings.without_tolerance().violation)
        costs = (
            objective
            + _repeated(_PENALTY_FACTOR * xp.max(solve.penalties, axis=0), rounding.VARIANTS) * roundings.spent
        )
    x, objective, violation, costs = (
        xp.swapaxes(part.reshape(*part.shape[:-1], -1, count), 0, -2) for part in (x, objective, violation, costs)
    )
    least = violation == xp.min(violation, axis=0)
    chosen = xp.where(least & xp.isfinite(costs), costs, np.inf).argmin(axis=0)
    return Points(*(for_each_lane(part, chosen) for part in (x, objective, violation)))


def eligible(samples: Candidates, best: Points, polished: Array) -> Points:
    """The global search's points as rivals of `best`. Past a local solve's result they can only creep."""
    points = samples.without_tolerance()
    creeping = polished & (best.violation == 0) & ~order.clearly_better(points, best)
    return points._replace(violation=xp.where(creeping, np.inf, points.violation))


def _repeated(array: Array, times: int) -> Array:
    return xp.concatenate([array] * times, axis=-1)
