"""When the hybrid stops by itself: on evidence that there is no more to find, or else after a long wait."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxeda.arrays import either, filled, maybe, xp
from jaxeda.hybrid import jobs, tuning
from jaxeda.hybrid.lanes import Lanes
from jaxeda.model.model import Model
from jaxeda.nlp.interior_point import SOLVED
from jaxeda.operators.order import Points

_MOST_OPTIMA = 24
_SAME_VALUE = 2e-3  # Relaxations are solved only roughly.


class Effort(NamedTuple):
    solves: Array
    jobs: Array  # That have ended,
    trees: Array  # and the restarts among them that searched their whole tree.


class Evidence(NamedTuple):
    """How rugged the model has shown itself to be, and how much has been tried."""

    starts: Array  # Of restart jobs.
    optima: Array  # How many different values the relaxation has had from those,
    values: Array  # and the first few of them.
    effort: Effort
    effort_to_improve: Effort  # When the best point last improved.


def nothing() -> Evidence:
    zero = filled((), 0, np.int32)
    return Evidence(zero, zero, filled(_MOST_OPTIMA, np.nan), *[Effort(zero, zero, zero)] * 2)


def gather(evidence: Evidence, before: Lanes, after: Lanes, improved: Array) -> Evidence:
    """The evidence once the lanes have taken new work."""
    (solve, job), ended = before, before.solve.has_result
    finished = ended & (after.job.node.depth == 0)
    closed = finished & job.restarting & (job.nodes_left > 0)
    effort = Effort(*map(_plus, evidence.effort, (ended, finished, closed)))
    evidence = evidence._replace(effort=effort, effort_to_improve=either(improved, effort, evidence.effort_to_improve))
    if not maybe(roots := ended & jobs.at_restart_root(job)):
        return evidence
    value = xp.where(roots & (solve.status == SOLVED), solve.objective, np.nan)
    margin = _SAME_VALUE * (xp.abs(value) + 0.01 * xp.minimum(solve.unit, 1.0))
    same = xp.abs(xp.concatenate([evidence.values, value])[:, None] - value) <= margin
    earlier = np.arange(len(same))[:, None] < _MOST_OPTIMA + np.arange(len(value))
    new = ~xp.isnan(value) & ~xp.any(same & earlier, axis=0)
    placed = new & (np.arange(_MOST_OPTIMA)[:, None] == evidence.optima + xp.cumsum(new) - 1)
    values = xp.where(xp.any(placed, axis=1), xp.sum(xp.where(placed, value, 0.0), axis=1), evidence.values)
    return evidence._replace(starts=_plus(evidence.starts, roots), optima=_plus(evidence.optima, new), values=values)


def _plus(count: Array, found: Array) -> Array:
    return count + xp.sum(found).astype(np.int32)


def is_convinced(model: Model, evidence: Evidence, lanes: Lanes, best: Points, patience: Array) -> Array:
    """Whether two lanes have the best point, and enough jobs have failed to better it for a model this rugged."""
    incumbent, now, then = lanes.job.incumbent, evidence.effort, evidence.effort_to_improve
    near = incumbent.objective - best.objective <= 1e-6 * xp.abs(best.objective) + 1e-9
    agreed = xp.sum((incumbent.violation == 0) & near) >= min(len(near), 2)
    fruitless_jobs = now.jobs - then.jobs + tuning.JOBS_PER_TREE * (now.trees - then.trees) * (evidence.optima <= 1)
    needed, choices = _jobs_needed(model, evidence), xp.exp(xp.minimum(xp.sum(xp.log(model.space.grid.count)), 50))
    enough = patience * tuning.SOLVES_TO_USE_UP * (needed + choices)
    used_up = (evidence.optima <= 1) & (now.solves - then.solves >= enough)
    needed *= xp.where((now.trees > 0) | (choices <= needed), 1, tuning.TIMES_IF_NO_TREE)
    return (best.violation == 0) & agreed & (used_up | (fruitless_jobs >= patience * needed))


def _jobs_needed(model: Model, evidence: Evidence) -> Array:
    """While most starts still lead to a new local optimum, there may be any number of them."""
    most = max(tuning.MOST_OPTIMA_COUNTED, 2 * model.space.size)
    counted = evidence.starts >= tuning.STARTS_PER_OPTIMUM * xp.maximum(evidence.optima, 1)
    further = xp.where(counted, xp.clip(evidence.optima - 1, 0, most), most)
    needed = (
        tuning.FRUITLESS_JOBS + model.space.size + tuning.JOBS_PER_OPTIMUM * further + evidence.effort_to_improve.jobs
    )
    return needed * (tuning.TIMES_IF_DISCONTINUOUS if model.functions.may_jump else 1)


def least_wait(model: Model, lane_count: int) -> float:
    """In steps. The more there is to search, the longer."""
    functions, space = model.functions, model.space
    least = tuning.WAIT_IF_DISCONTINUOUS if functions.may_jump else tuning.WAIT
    if lane_count and not functions.relaxable:
        least = tuning.WAIT_WITHOUT_DERIVATIVES
    steps = least + tuning.WAIT_PER_DISCRETE * space.discretes + tuning.WAIT_PER_REAL * space.reals
    return steps / (2 if lane_count >= tuning.WIDE_LANES else 1)


def steps_to_wait(least: float, best: Points, improved_at: Array, convinced: Array) -> Array:
    """The longer it took to find the best point, the longer the wait for a better."""
    steps = least + tuning.WAIT_PER_STEP * improved_at
    steps *= xp.where(best.violation == 0, 1, xp.where(best.violation < np.inf, 2, 0.5))
    return xp.where(convinced, xp.maximum(improved_at, tuning.WAIT_IF_CONVINCED), steps)
