"""Where the next round starts. As in an EDA, the good results so far give a distribution to sample from.

There are several kinds of restart, and each gets a share of the work by what it has lately earned.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.arrays import filled
from jaxeda.first_order import continuation, tuning
from jaxeda.first_order.tuning import POINTS
from jaxeda.model.space import Space
from jaxeda.operators.order import Points
from jaxeda.operators.random import Draws

# The first samples the distribution. The others leave from the best point: they relax some of its discrete variables
# again, draw some of its reals anew, anneal by exchanges, or make one exchange and then solve for the reals.
SAMPLE, RELAX_SOME, REDRAW_REALS, ANNEAL, KICK = range(5)
_KINDS = 5


class Restarts(NamedTuple):
    kind: Array  # Of the present round.
    trust: Array  # How far a sample follows the distribution, rather than the whole space.
    mean: Array
    deviation: Array
    usual: Array  # About the median objective of the rounds' results.
    spent: Array  # By each kind, lately,
    earned: Array  # and what the best point has gained by it.


def first_restarts(space: Space) -> Restarts:
    vector, kinds = filled(space.size), filled(_KINDS)
    return Restarts(filled((), SAMPLE, np.int32), filled(()), vector, vector, filled((), np.inf), kinds, kinds)


def after_round(space: Space, restarts: Restarts, result: Points, gain: Array, work: Array, draws: Draws) -> Restarts:
    """With the lesson of a round that has ended at `result`, and the kind of the next."""
    is_first = restarts.usual == np.inf
    is_good = (result.violation == 0) & (result.objective <= restarts.usual)
    rate = jnp.where(is_first, 1, tuning.LEARNING_RATE * is_good)
    spread = jnp.where(is_first, 0.05 * continuation.scale_of(space), jnp.abs(result.x - restarts.mean))
    usual = jnp.where(is_first, result.objective, 0.7 * restarts.usual + 0.3 * result.objective)

    is_own = np.arange(_KINDS) == restarts.kind
    spent, earned = 0.97 * restarts.spent + is_own * work, 0.9 * restarts.earned + is_own * gain
    rates = earned / (spent + 1)
    shares = tuning.LEAST_SHARE_OF_WORK + rates / jnp.where(jnp.max(rates) > 0, jnp.max(rates), 1)
    ordered, reals = space.discretes > space.grid.labels, space.reals > 0
    suits = np.array([True, ordered, reals, space.discretes > 0, reals and space.discretes > 0])
    return Restarts(
        jnp.where(suits, spent / shares, np.inf).argmin().astype(np.int32),
        jnp.maximum(1 - draws.uniform() / tuning.LEARNT_SAMPLES, 0) * (jnp.minimum(usual, restarts.usual) < np.inf),
        restarts.mean + rate * (result.x - restarts.mean),
        restarts.deviation + rate * (spread - restarts.deviation),
        jnp.where(result.violation == 0, usual, restarts.usual),
        spent,
        earned,
    )


def starts(space: Space, restarts: Restarts, best: Points, draws: Draws) -> tuple[Array, Array]:
    """Points to choose the start from, as rows, and which variables are free."""
    real, ordered, scale = continuation.is_real(space), continuation.is_ordered(space), continuation.scale_of(space)
    u, (u_share, u_pull, u_run, u_place), keys = (
        draws.uniform(POINTS, space.size),
        draws.uniform(4),
        draws.uniform(space.size),
    )
    uniform, noise = space.uniform(u.T).T, 2 * u - 1
    # A relaxation starts best at an even level, of which the lower ones are likelier to be within a budget.
    levels = np.array([0.5, 0.3, 0.7, 0.15, 0.9, 0.05, 0.4, 0.01], u.dtype)[:, None]
    is_open = (space.lower < space.low) | (space.high < space.upper)
    level = levels + 0.4 * noise * np.minimum(levels, 1 - levels)
    even = jnp.where(is_open, space.home + scale * levels * noise, space.low + level * (space.high - space.low))
    is_drawn = ~real & ~ordered | (real & ~is_open & (np.arange(POINTS) % 2 == 0)[:, None])
    prior = jnp.where(is_drawn, uniform, even)

    trust = restarts.trust
    learnt = restarts.mean + 2 * restarts.deviation * noise
    is_remembered = keys < trust
    sample = jnp.where(
        ordered, prior + trust * (learnt - prior), jnp.where(is_remembered, jnp.where(real, learnt, best.x), prior)
    )

    # Some variables are drawn at random, the likelier the more the good results disagree on them, or a run of them.
    least = jnp.where(restarts.kind == RELAX_SOME, tuning.LEAST_FREED, 1 / max(space.reals, 1))
    share = least**u_share
    first, count = jnp.where(
        restarts.kind == RELAX_SOME, np.array([space.reals, space.discretes]), np.array([0, space.reals])
    )
    in_run = (jnp.arange(space.size) - first - jnp.floor(u_place * count)) % jnp.maximum(count, 1) < jnp.ceil(
        share * count
    )
    chosen = jnp.where(u_run < 0.5, in_run, keys < share + restarts.deviation / scale * ordered)
    relaxed = jnp.where(ordered & chosen, best.x + u_pull * (prior - best.x), best.x)
    redrawn = jnp.where(real & chosen, best.x + jnp.minimum(2 * u_pull, 1) ** 2 * (prior - best.x), best.x)

    kinds = [restarts.kind == kind for kind in (SAMPLE, RELAX_SOME, REDRAW_REALS)]
    points = jnp.select(kinds, [sample, relaxed, redrawn], best.x)
    points = jnp.concatenate([points[:, : space.reals], space.grid.canonical(points[:, space.reals :].T).T], axis=1)
    return jnp.clip(points, space.lower, space.upper), real | (ordered & (kinds[0] | (kinds[1] & chosen)))
