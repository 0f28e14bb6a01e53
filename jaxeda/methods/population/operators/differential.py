"""Differential evolution's trial vectors, DE/rand/1/bin."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def three_others(u: Array) -> tuple[Array, Array, Array]:
    """For each member, three other members that differ from each other. `u` is uniform, (3, members)."""
    count = u.shape[1]
    a, b, c = (1 + (u[k] * (count - 1 - k)).astype(np.int32) for k in range(3))  # Offsets from the member.
    b += b >= a
    c += c >= jnp.minimum(a, b)
    c += c >= jnp.maximum(a, b)
    member = jnp.arange(count, dtype=np.int32)
    return (member + a) % count, (member + b) % count, (member + c) % count


def trials(
    x: Array, scale: Array | float, crossover_rate: Array | float, u_others: Array, u_cross: Array, forced: Array
) -> Array:
    """x_a + F (x_b − x_c), taken for each variable with probability CR and always for variable `forced`."""
    a, b, c = three_others(u_others)
    crossed = (u_cross < crossover_rate) | (np.arange(len(x))[:, None] == forced)
    return jnp.where(crossed, x[:, a] + scale * (x[:, b] - x[:, c]), x)
