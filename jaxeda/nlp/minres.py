"""MINRES, of Paige and Saunders (1975), for a symmetric system that may be indefinite or singular.

JAX's own solvers need a definite matrix, or keep a basis whose memory grows with the iterations.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class _Iterate(NamedTuple):
    """Each pair has the newer first."""

    x: Array
    basis: tuple[Array, Array]  # Of the Lanczos process.
    directions: tuple[Array, Array]
    cosines: tuple[Array, Array]  # Of the Givens rotations.
    sines: tuple[Array, Array]
    coupling: Array  # Between the two vectors of the basis.
    residual: Array  # With a sign.
    number: Array


def minres(times: Callable[[Array], Array], right: Array, tolerance: float, most: int) -> Array:
    """The x for which `times(x)` is nearest to `right`, once that is within this share or after `most` iterations."""
    size = jnp.linalg.norm(right)
    zeros, zero = jnp.zeros_like(right), jnp.zeros_like(size)

    def advanced(at: _Iterate) -> _Iterate:
        product = times(at.basis[0])
        diagonal = product @ at.basis[0]
        new = product - diagonal * at.basis[0] - at.coupling * at.basis[1]
        coupling = jnp.linalg.norm(new)
        # The two last rotations act on the new column of the tridiagonal matrix, and a new one clears its foot.
        turned = at.cosines[1] * at.coupling
        above, pivot = at.cosines[0] * turned + at.sines[0] * diagonal, at.cosines[0] * diagonal - at.sines[0] * turned
        length = jnp.hypot(pivot, coupling)
        cosine, sine = pivot / length, coupling / length
        direction = (at.basis[0] - above * at.directions[0] - at.sines[1] * at.coupling * at.directions[1]) / length
        return _Iterate(
            at.x + cosine * at.residual * direction,
            (new / jnp.where(coupling > 0, coupling, 1), at.basis[0]),
            (direction, at.directions[0]),
            (cosine, at.cosines[0]),
            (sine, at.sines[0]),
            coupling,
            -sine * at.residual,
            at.number + 1,
        )

    basis = right / jnp.where(size > 0, size, 1), zeros
    first = _Iterate(zeros, basis, (zeros, zeros), (zero + 1, zero + 1), (zero, zero), zero, size, jnp.zeros((), int))
    return lax.while_loop(lambda at: (jnp.abs(at.residual) > tolerance * size) & (at.number < most), advanced, first).x
