"""Integer neighbourhoods: keep part of a good point, free the rest, and force one variable to change."""

import numpy as np
from jax import Array

from jaxeda.arrays import stored, xp
from jaxeda.hybrid import tuning
from jaxeda.operators.random import Draws


def around(incumbent: Array, lower: Array, upper: Array, draws: Draws) -> tuple[Array, Array]:
    """Bounds near `incumbent`, which is (discretes, lanes), within `lower` and `upper`, all as grid positions."""
    count, lanes = incumbent.shape
    u_share, u_force, u_side = stored(draws.uniform(3, lanes))
    free = draws.uniform(count, lanes) < xp.maximum(tuning.LEAST_FREED**u_share, min(2 / count, 0.5))
    low, high = xp.where(free, lower, incumbent), xp.where(free, upper, incumbent)
    variable = xp.where(lower < upper, draws.uniform(count, lanes) + 2 * free, -1.0).argmax(axis=0)
    forced = (np.arange(count)[:, None] == variable) & (lower < upper) & (u_force < tuning.FORCES_A_CHANGE)
    up = (incumbent == lower) | ((incumbent < upper) & (u_side < 0.5))
    low = xp.where(forced, xp.where(up, incumbent + 1, xp.minimum(low, incumbent - 1)), low)
    return low, xp.where(forced, xp.where(up, xp.maximum(high, incumbent + 1), incumbent - 1), high)


def neighbours(incumbent: Array, u: Array) -> Array:
    """Positions a move or two from `incumbent`, which is (discretes, members). `u` is uniform, (6, members).

    One variable steps, and then a second steps or takes up the difference, and sometimes a third steps.
    """
    first, second, third = np.arange(len(incumbent))[:, None] == xp.floor(u[:3, None] * len(incumbent))
    step = xp.where(u[3] < 0.5, 1.0, -1.0)
    again = xp.where(u[4] < tuning.SECOND_COMPENSATES, -step, step * (u[4] > 1 - tuning.SECOND_FOLLOWS))
    last = xp.where(u[5] < tuning.THIRD_STEPS / 2, 1.0, -1.0) * (u[5] < tuning.THIRD_STEPS)
    return incumbent + first * step + second * again + third * last
