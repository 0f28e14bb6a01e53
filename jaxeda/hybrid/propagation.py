"""Tighten the bounds of discrete variables from the constraints that are known to be linear."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxeda.arrays import stored
from jaxeda.model.model import LinearRows
from jaxeda.model.space import Space

_FAR = 1e10
_MOST_ROUNDS = 8


def tightened(rows: LinearRows, space: Space, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """The new bounds, and whether any point is left within them. The discrete variables must be integers."""
    r = space.reals
    positive, negative = jnp.maximum(rows.matrix, 0), jnp.minimum(rows.matrix, 0)
    coefficients = rows.matrix[:, r:]
    inverse = 1 / jnp.where(coefficients == 0, 1, jnp.abs(coefficients))

    def one_round(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        lower, upper, _, _, rounds = carry
        least = positive @ jnp.maximum(lower, -_FAR) + negative @ jnp.minimum(upper, _FAR)
        unlimited = positive @ (lower <= -_FAR).astype(float) - negative @ (upper >= _FAR).astype(float) > 0
        slack = stored(jnp.where(unlimited, jnp.inf, rows.limit - least + 1e-6 + 1e-12 * jnp.abs(least)))
        # How far each variable can leave the bound at which it uses least of each row.
        play = slack[:, None] * inverse
        up = jnp.floor(jnp.min(jnp.where(coefficients > 0, play, jnp.inf), axis=0))
        down = jnp.floor(jnp.min(jnp.where(coefficients < 0, play, jnp.inf), axis=0))
        new_lower, new_upper = lower.at[r:].max(upper[r:] - down), upper.at[r:].min(lower[r:] + up)
        possible = jnp.all(slack >= 0) & jnp.all(new_lower <= new_upper)
        return new_lower, new_upper, possible, jnp.any((new_lower != lower) | (new_upper != upper)), rounds + 1

    def again(carry: tuple[Any, ...]) -> Array:
        return carry[2] & carry[3] & (carry[4] < _MOST_ROUNDS)

    first: tuple[Any, ...] = (lower, upper, True, True, 0)
    new_lower, new_upper, possible, *_ = lax.while_loop(again, one_round, first)
    return jnp.where(possible, new_lower, lower), jnp.where(possible, new_upper, upper), possible
