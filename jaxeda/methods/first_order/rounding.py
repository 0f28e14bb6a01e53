"""Roundings of a relaxed point. One keeps its sums, and so its budgets and one-hot groups."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.core.random import Draws
from jaxeda.model.space import Space

VARIANTS = 2


def variants(space: Space, x: Array, draws: Draws) -> Array:
    """As rows: the nearest values, and sum-up rounding. The reals stay."""
    r = space.reals
    at = space.grid.position(x[r:])
    floor = jnp.floor(at)
    up = [at - floor > 0.5, sum_up(space, at - floor, draws.uniform() < 0.5)]
    values = space.grid.value(floor[:, None] + jnp.stack(up, axis=1))
    return jnp.concatenate([jnp.tile(x[:r], (VARIANTS, 1)), values.T], axis=1)


def sum_up(space: Space, fractions: Array, down_columns: Array) -> Array:
    """Each running sum stays within a half of the fractions' own, as in Sager's rounding of controls.

    The sums run in flat order, which keeps the total of each row that is whole, or else `down_columns` of each matrix.
    """
    order = np.concatenate(
        [block.start + np.arange(block.size).reshape(block.shape).T.ravel() for block in space.grid.blocks]
    )
    if (order == np.arange(len(order))).all():
        return jnp.diff(jnp.round(jnp.cumsum(fractions)), prepend=0) > 0
    up = jnp.diff(jnp.round(jnp.cumsum(jnp.where(down_columns, fractions[order], fractions))), prepend=0) > 0
    return jnp.where(down_columns, up[np.argsort(order)], up)
