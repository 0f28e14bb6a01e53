"""The dense linear algebra of a Newton step. Matrices are (lanes, rows, columns), and vectors (entries, lanes)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxeda.core.arrays import by_platform, stored, xp
from jaxeda.nlp import unrolled

_MOST_TRIES, _BISECTIONS = 24, 3  # For a damping, on a CPU and on an accelerator.
_LEAST_DAMPING = 1e-7
_MOST_COLUMNS_TO_UNROLL, _MOST_ROWS_TO_UNROLL = 16, 32  # More would take longer to compile than they gain.


def _is_small(matrix: Array) -> bool:
    return not xp.is_numpy and matrix.shape[1] <= _MOST_ROWS_TO_UNROLL and matrix.shape[2] <= _MOST_COLUMNS_TO_UNROLL


def kept(matrix: Array) -> Array:
    """As `stored`, in the order in memory that suits the functions here."""
    return stored(matrix.transpose(1, 2, 0)).transpose(2, 0, 1) if _is_small(matrix) else stored(matrix)


def times(matrix: Array, vector: Array) -> Array:
    if _is_small(matrix):
        return unrolled.dot(matrix.transpose(2, 1, 0), vector)
    return _as_columns((matrix @ vector.T[:, :, None])[:, :, 0])


def transposed_times(matrix: Array, vector: Array) -> Array:
    if _is_small(matrix):
        return unrolled.dot(matrix.transpose(1, 2, 0), vector)
    return _as_columns((vector.T[:, None, :] @ matrix)[:, 0])


def diagonal_of(matrix: Array) -> Array:
    return matrix.diagonal(0, 1, 2).T


def has_negative_minor(matrix: Array, added: Array) -> Array:
    """Whether a principal minor of order 1 or 2 is negative, with `added` on the diagonal. Most indefinite matrices
    have one, and this costs far less than a factorisation."""
    diagonal, matrix = stored((diagonal_of(matrix) + added) * (1 + 1e-4)), matrix.transpose(1, 2, 0)
    return xp.any((matrix * matrix > diagonal * diagonal[:, None]) | (diagonal < 0), axis=(0, 1))


def gram(matrix: Array, weights: Array) -> Array:
    """Mᵀ diag(weights) M."""
    if _is_small(matrix):
        rows = matrix.transpose(1, 2, 0)
        return unrolled.dot(stored(rows * weights[:, None])[:, :, None], rows[:, None]).transpose(2, 0, 1)
    return stored(matrix.mT * weights.T[:, None, :]) @ matrix


def factorised(
    hessian: Array, stiffness: Array, diagonal: Array, metric: Array, damping: Array, wanted: Array
) -> tuple[Any, Array]:
    """The factors of `hessian` + `stiffness` + `diagonal` + damping × `metric`, and the damping.

    Only the Hessian may be indefinite. If the sum is too, a small matrix is modified as it is factorised, and for a
    large one the damping is raised as far as needed. Lanes that are not `wanted` may get any factor.
    """
    matrix = hessian + stiffness
    own = diagonal_of(matrix)
    diagonal = diagonal + 100 * np.finfo(matrix.dtype).eps * xp.abs(own)
    if xp.is_numpy:
        return _in_numpy(matrix, diagonal, metric, damping, wanted)
    if not _is_small(matrix):
        return _in_jax(matrix, hessian, *stored((diagonal, metric)), damping, wanted)
    diagonal, root = stored((diagonal + damping * metric, jnp.sqrt(metric)))
    coupling = jnp.sum(jnp.abs(hessian.transpose(1, 2, 0)) / root[:, None], axis=0) * root
    matrix = matrix.transpose(1, 2, 0) + jnp.where(np.eye(len(diagonal), dtype=bool)[..., None], diagonal, 0)
    return unrolled.eliminated(stored(matrix), stored(jnp.abs(own) + diagonal + coupling)), damping


def solve(factors: Any, vector: Array) -> Array:
    if isinstance(factors, tuple):
        return unrolled.solve(factors, vector)
    if not xp.is_numpy:
        return cho_solve((factors.mT, True), vector.T[:, :, None])[:, :, 0].T
    from scipy.linalg.lapack import dpotrs

    sides = np.array(vector.T, order="C")
    for lane, factor in factors.items():
        sides[lane] = dpotrs(factor, sides[lane], 1, 1)[0]
    return _as_columns(sides)


def _as_columns(by_lane: Any) -> Array:
    """NumPy is much slower on arrays whose orders in memory differ."""
    return by_lane.T.copy() if xp.is_numpy else by_lane.T


def _rise(tries: Any) -> Any:
    return 4 + 6 * (tries > 1)


def _in_numpy(matrix: Any, diagonal: Any, metric: Any, damping: Any, wanted: Any) -> tuple[Any, Any]:
    from scipy.linalg.lapack import dpotrf  # NumPy's own gives up on all lanes when one fails.

    (lanes, n, _), factors = matrix.shape, {}
    damped, damping, undamped = matrix.copy(), damping.copy(), diagonal_of(matrix) + diagonal
    diagonals = damped.reshape(lanes, -1)[:, :: n + 1]
    diagonals[:] = (undamped + damping * metric).T
    for lane in np.flatnonzero(wanted).tolist():
        for tries in range(1, _MOST_TRIES + 1):
            factor, failed = dpotrf(damped[lane].T, 1, 0)
            if not failed:
                break
            damping[lane] = raised = max(damping[lane] * _rise(tries), _LEAST_DAMPING)
            diagonals[lane] = undamped[:, lane] + raised * metric[:, lane]
        factors[lane] = factor
    return factors, damping


def _in_jax(
    matrix: Array, hessian: Array, diagonal: Array, metric: Array, damping: Array, wanted: Array
) -> tuple[Any, Array]:
    eye = np.eye(len(diagonal), dtype=bool)

    def failed(factors: Array) -> Array:
        return ~(factors[:, -1, -1] > 0) & wanted

    def factors_with(added: Array) -> Array:
        # LAPACK stores by columns. The matrix is symmetric, so these two transposes only spare XLA two copies.
        return lax.linalg.cholesky((matrix + jnp.where(eye, added.T[:, None], 0)).mT, symmetrize_input=False).mT

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        factors, damping, tries = carry
        damping = jnp.where(failed(factors) & (tries > 0), jnp.maximum(damping * _rise(tries), _LEAST_DAMPING), damping)
        return factors_with(stored(diagonal + damping * metric)), damping, tries + 1

    def by_retries() -> tuple[Array, Array]:
        first = (jnp.full_like(matrix, jnp.nan), damping, jnp.int32(0))
        return lax.while_loop(lambda c: jnp.any(failed(c[0])) & (c[2] < _MOST_TRIES), attempt, first)[:2]

    def bisect(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """It tries a damping that is sure to do, then the given one, and then some between the two."""
        factors, low, high = carry
        between = jnp.minimum(jnp.sqrt(jnp.maximum(low, _LEAST_DAMPING) * high), high)
        trial = jnp.where(k == 0, high, jnp.where(k == 1, low, between))
        new = factors_with(diagonal + trial * metric)
        fails = failed(new) & (k > 0)
        return (
            jnp.where(fails[:, None, None], factors, new),
            jnp.where(fails, trial, low),
            jnp.where(fails, high, trial),
        )

    def by_bisection() -> tuple[Array, Array]:
        root = jnp.sqrt(metric.T)
        enough = 2 * jnp.max(
            jnp.sum(jnp.abs(hessian) / root[:, None], axis=2) / root, axis=1
        )  # By Gershgorin's theorem.
        factors, _, found = lax.fori_loop(
            0, _BISECTIONS + 2, bisect, (matrix, damping, damping + enough + _LEAST_DAMPING)
        )
        return factors, found

    return by_platform(by_retries, by_bisection)
