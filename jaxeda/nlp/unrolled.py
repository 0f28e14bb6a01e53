"""Small dense algebra as elementwise work on (rows, columns, lanes) arrays, which fills the vector units.

On a CPU, XLA otherwise calls a library once for each matrix, and at these sizes the call costs more than the work.
"""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda.core.arrays import by_platform, row_of, stored


def dot(left: Array, right: Array) -> Array:
    """The sum of the products along the first axis. Written out, since XLA does not vectorise a reduction over it."""
    return stored(functools.reduce(operator.add, (left[k] * right[k] for k in range(len(left)))))


def eliminated(matrix: Array, scale: Array) -> tuple[Array, Array]:
    """For a symmetric matrix, L⁻¹ and the diagonal of D in a positive definite L D Lᵀ.

    If the matrix is positive definite itself, the two are equal. Otherwise a pivot loses its sign, and is raised so
    that no later diagonal entry falls by more than its `scale`, which is at least that entry's size. This is the
    modified Cholesky factorisation of Gill, Murray and Wright (1981), in scaled variables.
    """
    return by_platform(lambda: _eliminated_in_a_loop(matrix, scale), lambda: _eliminated_at_once(matrix, scale))


def _eliminated_in_a_loop(matrix: Array, scale: Array) -> tuple[Array, Array]:
    place, inverse_scale = np.arange(len(matrix))[:, None], stored(1 / scale)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, pivots = carry
        row = stored(row_of(matrix, k))
        own = jnp.maximum(jnp.abs(row), np.finfo(matrix.dtype).eps * scale)
        pivot = stored(jnp.max(jnp.where(place > k, row * row * inverse_scale, (place == k) * own), axis=0))
        shares = stored(jnp.where(place > k, row / pivot, 0))[:, None]
        return stored(jnp.where(place == k, -shares, matrix - shares * row)), jnp.where(place == k, pivot, pivots)

    matrix, pivots = lax.fori_loop(0, len(matrix), eliminate, (matrix, scale))
    return stored(jnp.where(place[:, None] > place, matrix, place[:, None] == place)), pivots


def _eliminated_at_once(matrix: Array, scale: Array) -> tuple[Array, Array]:
    """The same steps with no loop, so that an accelerator writes the matrix only after several of them."""
    size, least, inverse_scale = len(matrix), np.finfo(matrix.dtype).eps * scale, 1 / scale
    place, pivots = np.arange(size)[:, None], scale
    for k in range(size):
        row = matrix[k]
        pivot, falls = jnp.maximum(jnp.abs(row[k]), least[k]), row * row * inverse_scale
        pivot = jnp.maximum(pivot, jnp.max(falls[k + 1 :], axis=0, initial=0))
        shares = jnp.where(place > k, row / pivot, 0)[:, None]
        matrix, pivots = jnp.where(place == k, -shares, matrix - shares * row), jnp.where(place == k, pivot, pivots)
    return jnp.where(place[:, None] > place, matrix, place[:, None] == place), pivots


def solve(factors: tuple[Array, Array], vector: Array) -> Array:
    """With the result of `eliminated`."""
    inverse, pivots = factors
    return dot(inverse, stored(dot(inverse.transpose(1, 0, 2), vector) / pivots))
