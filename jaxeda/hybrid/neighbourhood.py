"""Integer neighbourhoods: keep part of a good point, free the rest, and force one variable to change."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def around(centre: Array, lower: Array, upper: Array, style: Array, u: Array) -> tuple[Array, Array]:
    """Bounds near `centre`, within `lower` and `upper`. All are positions on the grid.

    `style` is six uniform numbers, and `u` is (2, discretes) more.
    """
    u_share, u_place, u_kind, u_radius, u_force, u_side = style
    count = len(centre)
    share = jnp.maximum(0.12**u_share, min(2 / count, 0.5))
    # Modellers number related variables together, so one or two runs of neighbours are often a meaningful part.
    in_run = (np.arange(count) / count * jnp.where(u_kind < 0.12, 1, 2) + u_place) % 1 < share
    picked = jnp.where(u_kind < 0.25, in_run, u[0] < share)
    # Among binaries, the few that are 1 hold the decisions. Fixing zeros as well would leave a freed 1 nowhere to go.
    free = picked | ((u_kind > 0.6) & (centre == lower) & (upper - lower == 1))
    radius = jnp.where(u_radius < 0.5, jnp.ceil(3 * u_radius), jnp.inf)
    low = jnp.where(free, jnp.maximum(centre - radius, lower), centre)
    high = jnp.where(free, jnp.minimum(centre + radius, upper), centre)
    forced = np.arange(count) == jnp.argmax(jnp.where(lower < upper, u[1] + 2 * picked, -1))
    forced &= (lower < upper) & (u_force < 0.8)
    up = (centre == lower) | ((centre < upper) & (u_side < 0.5))
    low = jnp.where(forced, jnp.where(up, centre + 1, jnp.minimum(low, centre - 1)), low)
    return low, jnp.where(forced, jnp.where(up, jnp.maximum(high, centre + 1), centre - 1), high)


def neighbours(centre: Array, u: Array) -> Array:
    """Positions a move or two from `centre`, which is (discretes, members). `u` is uniform, (6, members).

    One variable steps, and then a second steps or takes up the difference, and sometimes a third steps.
    """
    count = len(centre)
    first, second, third = (np.arange(count)[:, None] == jnp.floor(pick * count) for pick in u[:3])
    step = jnp.where(u[3] < 0.5, 1, -1)
    again = jnp.where(u[4] < 0.5, -step, jnp.where(u[4] < 0.7, step, 0))
    return centre + first * step + second * again + third * jnp.where(u[5] < 0.15, 1, jnp.where(u[5] < 0.3, -1, 0))
