"""Tabu walks over the discrete variables, a few side by side, for choices that a relaxation says little of.

A walker takes the best of a sample of its neighbours if that is better. When it has stood still for about as long as
it takes to see them all, it takes the best that it saw, and may not undo that for a while. Each walker is a column.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxeda.arrays import filled, for_each_lane, stored, xp
from jaxeda.hybrid import exchanges, tuning
from jaxeda.hybrid.tuning import NEIGHBOURS, WALKERS
from jaxeda.model.space import Space
from jaxeda.operators import order
from jaxeda.operators.order import Points
from jaxeda.operators.random import Draws


class Walks(NamedTuple):
    at: Points
    second: Points  # The best neighbour seen from there that is no better.
    record: Points  # The best of this walk.
    barred: Array  # For each discrete variable, the moves for which it is still tabu.
    idle_steps: Array  # Steps without a move,
    uphill_moves: Array  # and moves without a new record.
    afresh: Array  # Whether the walk began with no help from the best point.
    returns: Array  # How many such walks have ended at the best value.


def first_walks(space: Space) -> Walks | None:
    """None for a model with few discrete variables, or with reals and relaxations to guide it."""
    if space.discretes < tuning.LEAST_DISCRETES_TO_WALK or (space.reals and not space.grid.labels):
        return None
    nowhere, zeros = order.unscored(filled((space.size, WALKERS)) + space.home[:, None]), filled(WALKERS, 0, np.int32)
    barred = filled((space.discretes, WALKERS), 0, np.int32)
    return Walks(nowhere, nowhere, nowhere, barred, zeros, zeros + 2**30, zeros > 0, filled((), 0, np.int32))


def neighbours(space: Space, walks: Walks | None, draws: Draws) -> Array:
    """Those of walker k are columns k, k + WALKERS, ..."""
    if walks is None:
        return filled((space.size, 0))
    x = xp.concatenate([walks.at.x] * NEIGHBOURS, axis=1)
    at = exchanges.moved(space, stored(space.grid.position(x[space.reals :])), draws)
    return xp.concatenate([x[: space.reals], space.grid.value(at)])


def advance(
    space: Space, walks: Walks, seen: Points, best: Points, improved: Array, samples: Array, draws: Draws
) -> Walks:
    """After the walkers have `seen` their neighbours. `improved` says that `best` is new."""
    r, d, at = space.reals, space.discretes, walks.at
    seen = Points(*(xp.swapaxes(part.reshape(*part.shape[:-1], NEIGHBOURS, WALKERS), 0, -2) for part in seen))
    allowed = xp.any((seen.x != at.x)[:, r:] & (walks.barred == 0), axis=1) | order.better(seen, walks.record)
    violation = xp.where(allowed, seen.violation, np.inf)
    chosen = xp.where(violation == xp.min(violation, axis=0), seen.objective, np.inf).argmin(axis=0)
    leader = Points(*(for_each_lane(part, chosen) for part in seen._replace(violation=violation)))
    second = walks.second.replaced(order.better(leader, walks.second), leader)
    downhill = order.better(second, at)
    moving = downhill | (walks.idle_steps >= tuning.LOOKS_PER_PAIR * d * d / NEIGHBOURS)
    tenure = (2 + draws.uniform(WALKERS) * min(d / 3, tuning.LONGEST_TENURE)).astype(np.int32)
    barred = xp.where(moving & ~downhill & (second.x != at.x)[r:], tenure, xp.maximum(walks.barred - moving, 0))
    at = at.replaced(moving & (second.violation < np.inf), second)
    uphill_moves = xp.where(order.clearly_better(at, walks.record), 0, walks.uphill_moves + moving)
    record = walks.record.replaced(order.better(at, walks.record), at)

    back = walks.afresh & (record.violation == 0) & ~order.clearly_better(best, record)
    lost = uphill_moves > tuning.UPHILL_MOVES
    returned = lost & back
    # The first walker follows the best point. Half of the others leave from near it, and half from anywhere.
    following = (np.arange(WALKERS) == 0) & improved & order.clearly_better(best._replace(x=record.x), record)
    afresh, starting = (draws.uniform(WALKERS) < 0.5) & ~following, lost | following
    start = _start(space, best, samples, afresh, following, draws)
    return Walks(
        at.replaced(starting, start),
        second.replaced(moving | starting, order.unscored(at.x)),
        record.replaced(starting, start),
        xp.where(starting, 0, barred).astype(np.int32),
        xp.where(moving | starting, 0, walks.idle_steps + 1),
        xp.where(starting, 0, uphill_moves),
        xp.where(starting, afresh, walks.afresh),
        (xp.where(improved, 0, walks.returns) + xp.sum(returned)).astype(np.int32),
    )


def _start(space: Space, best: Points, samples: Array, afresh: Array, following: Array, draws: Draws) -> Points:
    r, x = space.reals, best.x[:, None] + filled((space.size, WALKERS))
    kicked = space.grid.position(x[r:])
    for _ in range(tuning.KICKS):
        kicked = stored(exchanges.moved(space, kicked, draws))
    discretes = xp.where(
        afresh, space.grid.canonical(samples[r:]), xp.where(following, x[r:], space.grid.value(kicked))
    )
    start = order.unscored(space.snap(xp.concatenate([x[:r], discretes])))
    return start.replaced(following, best._replace(x=start.x))
