"""Roundings of a relaxed point that keep its sums, and so its budgets and one-hot groups."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda.model.space import Space
from jaxeda.operators.random import Draws

VARIANTS = 3


def variants(space: Space, x: Array, draws: Draws) -> Array:
    """As rows: the nearest values, the largest fractions rounded up, and sum-up rounding. The reals stay."""
    r, (u_fewer, u_axis) = space.reals, draws.uniform(2)
    at = space.grid.position(x[r:])
    floor = jnp.floor(at)
    fractions = at - floor
    # A relaxation that has not converged is often a little over its budget.
    count = jnp.round(jnp.sum(fractions) * (1 - 0.1 * jnp.maximum(2 * u_fewer - 1, 0) ** 2))
    up = [fractions > 0.5, largest(fractions, count, draws), sum_up(space, fractions, u_axis < 0.5)]
    values = space.grid.value(floor[:, None] + jnp.stack(up, axis=1))
    return jnp.concatenate([jnp.tile(x[:r], (VARIANTS, 1)), values.T], axis=1)


def largest(fractions: Array, count: Array, draws: Draws) -> Array:
    """Marks at most `count` of the largest, with ties broken at random. Bisection is far quicker than XLA's sort."""
    keys = jnp.where(fractions > 0, fractions + 1e-3 * draws.uniform(len(fractions)), 0)

    def halved(i: Array, threshold: Array) -> Array:
        trial = threshold - 0.5**i
        return jnp.where((trial >= 0) & (jnp.sum(keys > trial) <= count), trial, threshold)

    return keys > lax.fori_loop(0, 30, halved, jnp.full((), 2, keys.dtype))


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
