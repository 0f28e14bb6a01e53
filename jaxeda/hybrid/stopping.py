"""When the hybrid stops by itself: on evidence that there is no more to find, or else after a long wait."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxeda.arrays import filled, maybe, xp
from jaxeda.hybrid import jobs, tuning
from jaxeda.hybrid.lanes import Lanes
from jaxeda.local.interior_point import SOLVED
from jaxeda.model.model import Model
from jaxeda.operators.order import Points

_MOST_VALLEYS = 24
_SAME_VALUE = 2e-3  # Relaxations are solved only roughly.


class Evidence(NamedTuple):
    """How rugged the model has shown itself to be, and how much has been tried."""

    valleys: Array  # How many different values the relaxation has had, from the starts of roaming jobs,
    values: Array  # and the first few of them.
    jobs: Array  # That have ended,
    jobs_to_improve: Array  # and that had when the best point last improved.
    closed: Array  # Roaming jobs since then that ran out of nodes to try.


def nothing() -> Evidence:
    zero = filled((), 0, np.int32)
    return Evidence(zero, filled(_MOST_VALLEYS, np.nan), zero, zero, zero)


def gathered(evidence: Evidence, before: Lanes, after: Lanes, improved: Array) -> Evidence:
    """The evidence once the lanes have taken new work."""
    solve, job = before
    ended = solve.has_result
    finished = ended & (after.job.node.depth == 0)
    count, closed = (
        _plus(evidence.jobs, finished),
        _plus(evidence.closed, finished & job.roaming & (job.nodes_left > 0)),
    )
    to_improve, closed = xp.where(improved, count, evidence.jobs_to_improve), xp.where(improved, 0, closed)
    evidence = evidence._replace(jobs=count, jobs_to_improve=to_improve, closed=closed)
    if not maybe(roots := ended & jobs.at_roaming_root(job)):
        return evidence
    value = xp.where(roots & (solve.status == SOLVED), solve.objective, np.nan)
    margin = _SAME_VALUE * (xp.abs(value) + 0.01 * xp.minimum(solve.unit, 1.0))
    same = xp.abs(xp.concatenate([evidence.values, value])[:, None] - value) <= margin
    earlier = np.arange(len(same))[:, None] < _MOST_VALLEYS + np.arange(len(value))
    new = ~xp.isnan(value) & ~xp.any(same & earlier, axis=0)
    placed = new & (np.arange(_MOST_VALLEYS)[:, None] == evidence.valleys + xp.cumsum(new) - 1)
    values = xp.where(xp.any(placed, axis=1), xp.sum(xp.where(placed, value, 0.0), axis=1), evidence.values)
    return evidence._replace(valleys=_plus(evidence.valleys, new), values=values)


def _plus(count: Array, found: Array) -> Array:
    return count + xp.sum(found).astype(np.int32)  # type: ignore[no-any-return]


def is_convinced(model: Model, evidence: Evidence, lanes: Lanes, best: Points, patience: Array) -> Array:
    """Whether two lanes have the best point, and enough jobs have failed to better it for a model this rugged."""
    centre, most = lanes.job.centre, max(tuning.MOST_VALLEYS_COUNTED, 2 * model.space.size)
    agreeing = xp.sum(
        (centre.violation == 0) & (centre.objective - best.objective <= 1e-6 * xp.abs(best.objective) + 1e-9)
    )
    needed = (
        tuning.JOBS_IN_VAIN + tuning.JOBS_PER_VALLEY * xp.clip(evidence.valleys - 1, 0, most) + evidence.jobs_to_improve
    )
    needed = patience * needed * (2 if model.functions.may_jump else 1)
    bonus = tuning.JOBS_PER_CLOSED_TREE * evidence.closed * (evidence.valleys <= 1)
    enough = evidence.jobs - evidence.jobs_to_improve + bonus >= needed
    return (best.violation == 0) & (agreeing >= min(len(centre.objective), 2)) & enough  # type: ignore[no-any-return]


def least_wait(model: Model, lane_count: int) -> float:
    """In steps. The more there is to search, the longer."""
    functions, space = model.functions, model.space
    least = (
        tuning.WAIT_WITHOUT_DERIVATIVES
        if not functions.relaxable
        else tuning.WAIT_IF_JUMPY
        if functions.may_jump
        else tuning.WAIT
    )
    steps = least + tuning.WAIT_PER_DISCRETE * space.discretes + tuning.WAIT_PER_REAL * space.reals
    return steps / (2 if lane_count >= tuning.WIDE_LANES else 1)


def steps_to_wait(model: Model, lane_count: int, best: Points, improved_at: Array, convinced: Array) -> Array:
    """The longer it took to find the best point, the longer the wait for a better."""
    steps = least_wait(model, lane_count) + tuning.WAIT_PER_STEP * improved_at
    steps *= xp.where(best.violation == 0, 1, xp.where(best.violation < np.inf, 2, 0.5))
    return xp.where(convinced, xp.maximum(improved_at, tuning.WAIT_IF_CONVINCED), steps)  # type: ignore[no-any-return]
