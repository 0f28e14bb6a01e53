"""Small dense algebra as elementwise work on (rows, columns, lanes) arrays, which fills the vector units.

On a CPU, XLA otherwise calls a library once for each matrix, and at these sizes the call costs more than the work.
"""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.arrays import stored


def dot(left: Array, right: Array) -> Array:
    """The sum of the products along the first axis. Written out, since XLA does not vectorise a reduction over it."""
    return stored(functools.reduce(operator.add, (left[k] * right[k] for k in range(len(left)))))


def eliminated(matrix: Array) -> Array:
    """For a symmetric matrix L D Lᵀ: D on the diagonal, and L⁻¹ below it. A pivot that is not positive spreads NaN."""
    row, column = np.indices((*matrix.shape[:2], 1), sparse=True)[:2]
    for k in range(len(matrix) - 1):
        shares = stored(matrix[k] / jnp.where(matrix[k, k] > 0, matrix[k, k], jnp.nan))[:, None]
        matrix = stored(jnp.where(row > k, jnp.where(column == k, -shares, matrix - shares * matrix[k]), matrix))
    return matrix


def solve(factors: Array, vector: Array) -> Array:
    """With the result of `eliminated`."""
    n = len(vector)
    inverse = jnp.where(np.tri(n, k=-1, dtype=bool)[..., None], factors, np.eye(n, dtype=factors.dtype)[..., None])
    pivots = factors.reshape(n * n, -1)[:: n + 1]
    return dot(inverse, stored(dot(inverse.transpose(1, 0, 2), vector) / pivots))
