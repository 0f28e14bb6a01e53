"""Integer neighbourhoods: keep part of a good point, free the rest, and force one variable to change."""

import numpy as np
from jax import Array

from jaxeda.core.arrays import stored, xp
from jaxeda.core.random import Draws
from jaxeda.methods.branch_and_bound import tuning
from jaxeda.methods.branch_and_bound.options import Options


def around(options: Options, incumbent: Array, lower: Array, upper: Array, draws: Draws) -> tuple[Array, Array]:
    """Bounds near `incumbent`, which is (discretes, lanes), within `lower` and `upper`, all as grid positions."""
    count, lanes = incumbent.shape
    u_share, u_force, u_side, u_window = draws.uniform(4, lanes)
    # Variables that are declared side by side, such as the periods of a plan, often have to change together.
    around_window = np.arange(count, dtype=u_window.dtype)[:, None] / count - u_window / options.windows
    keys = xp.where(u_window < options.windows, around_window - xp.floor(around_window), draws.uniform(count, lanes))
    free = stored(keys < xp.maximum(tuning.LEAST_FREED**u_share, min(2 / count, 0.5)))
    low, high = xp.where(free, lower, incumbent), xp.where(free, upper, incumbent)
    variable = xp.where(lower < upper, draws.uniform(count, lanes) + 2 * free, -1.0).argmax(axis=0)
    forced = (np.arange(count)[:, None] == variable) & (lower < upper) & (u_force < options.forces_a_change)
    up = (incumbent == lower) | ((incumbent < upper) & (u_side < 0.5))
    low = xp.where(forced, xp.where(up, incumbent + 1, xp.minimum(low, incumbent - 1)), low)
    return low, xp.where(forced, xp.where(up, xp.maximum(high, incumbent + 1), incumbent - 1), high)
