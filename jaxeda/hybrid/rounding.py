"""Turn the end of a local solve into valid points worth evaluating."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.model.space import Space, along

VARIANTS = 4


def variants(space: Space, x: Array) -> Array:
    """`VARIANTS` versions of each member of (variables, members), the tidiest first.

    An interior-point method never reaches a bound, nor an optimum whose feasible set has no interior. Such optima
    mostly lie on a bound or at round numbers, so the reals are also tried there.
    """
    lower, upper = along(space.lower, x), along(space.upper, x)

    def attracted(reach: float) -> Array:
        near = reach * jnp.clip(jnp.abs(x), 1, 100)
        whole = jnp.where(jnp.abs(x - jnp.round(x)) < near, jnp.round(x), x)
        return jnp.where(x - lower < near, lower, jnp.where(upper - x < near, upper, whole))

    return jnp.concatenate([attracted(1e-4), attracted(1e-7), jnp.round(x * 1e7) / 1e7, x], axis=1)


def at_random(position: Array, u: Array) -> Array:
    """Round up as often as the fraction says. Half of the members stray up to two places further."""
    spread = np.where(np.arange(position.shape[1]) // 16 % 2, 4, 1)
    return jnp.round(position + spread * (u - 0.5))
