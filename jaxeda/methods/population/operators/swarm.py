"""The moves of PSOmv's particles, and the self-adaptation of their coefficients."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def guides(ranking: Array, u: Array) -> Array:
    """For each particle, one drawn evenly among those ranked as well as it or better."""
    rank = np.arange(len(ranking), dtype=np.int32)
    return ranking.at[ranking].set(ranking[(u * (rank + 1)).astype(np.int32)], unique_indices=True)


def velocity(old: Array, x: Array, guide: Array, inertia: Array, acceleration: Array | float, u: Array) -> Array:
    """v ← w v + c · rand · (guide − x)."""
    return inertia * old + acceleration * u * (guide - x)


def around(means: Array, cauchy: Array, normal: Array, u: Array) -> Array:
    """Coefficients in [0, 1]: each mean plus, with even odds, Cauchy or Gaussian noise of scale 0.1."""
    return jnp.clip(means[:, None] + 0.1 * jnp.where(u < 0.5, cauchy, normal), 0, 1)


def adapted(means: Array, drawn: Array, improved: Array, rate: Array | float) -> Array:
    """Move each mean towards the average of the coefficients that improved a personal best."""
    average = jnp.sum(jnp.where(improved, drawn, 0), axis=1) / jnp.maximum(jnp.sum(improved), 1)
    return jnp.where(jnp.any(improved), (1 - rate) * means + rate * average, means)
