"""Where the next round starts. As in an EDA, the good results so far give a distribution to sample from.

There are several kinds of restart, and each gets a share of the work by what it has lately earned.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.core.arrays import filled
from jaxeda.core.random import Draws
from jaxeda.methods.first_order import continuation, tuning
from jaxeda.methods.first_order.options import Options
from jaxeda.methods.first_order.tuning import POINTS
from jaxeda.model.space import Space
from jaxeda.nlp import first_order
from jaxeda.search.order import Points
from jaxeda.search.schedule import Schedule

# The first samples the distribution. The others leave from the best point: they relax some of its discrete variables
# again, draw some of its reals anew, or anneal by exchanges.
SAMPLE, RELAX_SOME, REDRAW_REALS, ANNEAL = range(_KINDS := 4)
# A relaxation starts best at an even level, and a low one is likelier to be within a budget.
_LEVELS = np.array([0.5, 0.3, 0.7, 0.15, 0.9, 0.05, 0.4, 0.01])[:, None]
_REACHES = np.array([0.5, 0.3, 1, 0.1, 3, 30, 10, 100])[:, None]  # In place of those, where a bound is missing.


class Restarts(NamedTuple):
    kind: Array  # Of the present round.
    trust: Array  # How far a sample follows the distribution, rather than the whole space.
    mean: Array
    deviation: Array
    shortfall: Array  # About the median by which a result misses the best point, among those that do.
    schedule: Schedule


def first_restarts(space: Space) -> Restarts:
    number, vector = filled(()), filled(space.size)
    return Restarts(filled((), SAMPLE, np.int32), number, vector, vector, number, Schedule.first(_KINDS))


def towards_median(median: Array, value: Array, factor: float) -> Array:
    """A running median of the values that are positive and finite. It is 0 before the first."""
    moved = jnp.where(median > 0, median * jnp.where(value > median, factor, 1 / factor), value)
    return jnp.where((value > 0) & (value < np.inf), moved, median)


def after_round(
    space: Space,
    options: Options,
    restarts: Restarts,
    result: Points,
    best: Points,
    before: Points,
    work: Array,
    draws: Draws,
) -> Restarts:
    """With the lesson of a round that has ended at `result`, and the kind of the next. `before` was the best point."""
    u_trust, is_first = draws.uniform(), before.violation > 0
    shortfall = jnp.where(result.violation == 0, result.objective - best.objective, np.inf)
    is_same = jnp.abs(shortfall) <= tuning.NOTABLE_GAIN / 10 * jnp.abs(best.objective)
    rate = jnp.where(is_first, 1, tuning.LEARNING_RATE * (shortfall <= restarts.shortfall))
    spread = jnp.where(is_first, 0.05 * first_order.scale_of(space), jnp.abs(result.x - restarts.mean))

    schedule = restarts.schedule.after(restarts.kind, work, jnp.where(is_first, 0, before.objective - best.objective))
    ordered, reals = space.discretes > space.grid.labels, space.reals > 0
    suits = np.array([True, ordered, reals, space.discretes > 0])
    return Restarts(
        schedule.next(suits * jnp.asarray(options.shares)).astype(np.int32),
        jnp.maximum(1 - u_trust / options.learnt_samples, 0) * (best.violation == 0),
        restarts.mean + rate * (jnp.where(is_first, best.x, result.x) - restarts.mean),
        restarts.deviation + rate * (spread - restarts.deviation),
        towards_median(restarts.shortfall, jnp.where(is_same | is_first, 0, shortfall), 1.25),
        schedule,
    )


def starts(space: Space, restarts: Restarts, here: Array, draws: Draws) -> tuple[Array, Array]:
    """Points to choose the start from, as rows, and which variables are free. `here` is the best point."""
    real, ordered = continuation.is_real(space), continuation.is_ordered(space)
    u, keys, (u_share, u_pull, u_run, u_place) = (
        draws.uniform(POINTS, space.size),
        draws.uniform(space.size),
        draws.uniform(4),
    )
    blind, learnt = _blind(space, u), restarts.mean + 2 * restarts.deviation * (2 * u - 1)
    sample = jnp.where(keys < restarts.trust, jnp.where(real, learnt, here), blind)
    sample = jnp.where(ordered, blind + restarts.trust * (learnt - blind), sample)

    # A run of variables is chosen, or some at random: the likelier, the more the good results disagree on them.
    relaxes = restarts.kind == RELAX_SOME
    share = jnp.where(relaxes, tuning.LEAST_FREED, 1 / max(space.reals, 1)) ** u_share
    first, count = relaxes * space.reals, jnp.where(relaxes, space.discretes, max(space.reals, 1))
    in_run = (jnp.arange(space.size) - first - jnp.floor(u_place * count)) % count < jnp.ceil(share * count)
    chosen = jnp.where(u_run < 0.5, in_run, keys < share + ordered * restarts.deviation / first_order.scale_of(space))
    # Many reals move a short way, or a few anywhere.
    pull = jnp.where(relaxes, u_pull, jnp.minimum(u_pull * tuning.FAR_MOVES / jnp.sqrt(share * count), 1))
    is_moved = chosen & ((ordered & relaxes) | (real & (restarts.kind == REDRAW_REALS)))

    points = jnp.where(restarts.kind == SAMPLE, sample, jnp.where(is_moved, here + pull * (blind - here), here))
    points = jnp.concatenate([points[:, : space.reals], space.grid.canonical(points[:, space.reals :].T).T], axis=1)
    return jnp.clip(points, space.lower, space.upper), real | is_moved | (ordered & (restarts.kind == SAMPLE))


def _blind(space: Space, u: Array) -> Array:
    """Starts that know only the bounds, from uniform numbers. Labels are drawn uniformly, as are half of the reals."""
    levels, reaches, noise = _LEVELS.astype(u.dtype), _REACHES.astype(u.dtype), 2 * u - 1
    even = space.low + (levels + 0.4 * noise * np.minimum(levels, 1 - levels)) * (space.high - space.low)
    around_home = space.home + first_order.scale_of(space) * reaches * jnp.where(space.home == space.lower, u, noise)
    is_drawn = ~continuation.is_ordered(space) & (~continuation.is_real(space) | (np.arange(POINTS) % 2 == 0)[:, None])
    is_drawn &= (space.lower == space.low) & (space.high == space.upper)
    return jnp.where(is_drawn, space.uniform(u.T).T, jnp.where(first_order.is_open(space), around_home, even))
