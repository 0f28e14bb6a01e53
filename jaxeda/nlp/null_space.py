"""The linear algebra of the optimality conditions, by the null-space method.

With A the gradients of the active constraints and H the Hessian of the Lagrangian, it solves

    H dx + Aᵀ dλ = −g    and    A dx = −c

in the variables that no bound holds. Pseudoinverses make dependent constraints and flat directions harmless.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxeda.core.arrays import repeat, xp

_SWEEPS = 3


def _thresholds(like: Array) -> tuple[float, float]:
    """Below these shares of the largest singular value, constraints are dependent and a direction is flat."""
    return (1e-9, 1e-13) if like.dtype == np.float64 else (1e-4, 1e-6)


def _or_one(x: Array) -> Array:
    return xp.where(x > 0, x, 1)


class System(NamedTuple):
    """The rows and columns that play no part are 0."""

    hessian: Array
    gradients: Array
    free: Array

    @staticmethod
    def of(hessian: Array, gradients: Array, active: Array, free: Array) -> "System":
        return System(xp.where(free & free[:, None], hessian, 0), xp.where(free & active[:, None], gradients, 0), free)

    def units(self, size: Array) -> Array:
        """A unit for each variable, in which rank can be judged whatever the model's own units (Ruiz 2001)."""

        def sweep(_: Array, size: Array) -> Array:
            curved, rows = xp.abs(self.hessian) * size * size[:, None], xp.abs(self.gradients) * size
            both = xp.concatenate([curved / _or_one(xp.max(curved)), rows / _or_one(xp.max(rows, axis=1))[:, None]])
            return size / xp.sqrt(_or_one(xp.max(both, axis=0)))

        return repeat(_SWEEPS, sweep, size)


class Curvature(NamedTuple):
    """Of the Lagrangian along the active constraints, in a `Reduced` system's own units."""

    inverse: Array  # Of its absolute value, so that a Newton step descends.
    flat: Array  # The projection on the directions that have none.
    is_negative: Array


class Reduced:
    """A `System` in its `units`, split into the directions across the active constraints and those along them."""

    def __init__(self, system: System, units: Array) -> None:
        self.units, (dependent, self._flat) = units, _thresholds(units)
        hessian, rows = system.hessian * units * units[:, None], system.gradients * units
        self._stiffest, self._lengths = _or_one(xp.max(xp.abs(hessian))), _or_one(xp.max(xp.abs(rows), axis=1))
        self._hessian, rows = hessian / self._stiffest, rows / self._lengths[:, None]
        self._inverse = xp.linalg.pinv(rows, rtol=dependent) if len(rows) else rows.T
        self._free, identity = system.free, xp.eye(len(units), dtype=units.dtype)
        self._along = identity * system.free - self._inverse @ rows
        self._matrix = self._along @ self._hessian @ self._along + (identity - self._along)

    def scaled(self, slope: Array) -> Array:
        return xp.where(self._free, slope, 0) * self.units / self._stiffest

    def across(self, change: Array) -> Array:
        """The least move that cancels this change in the active constraints."""
        return -self.units * (self._inverse @ (change / self._lengths))

    def projected(self, slope: Array, across: Array) -> Array:
        """What is left of `slope` along the constraints, after the move `across` them. It is `scaled`."""
        return self._along @ (self.scaled(slope) + self._hessian @ (across / self.units))

    def along(self, projected: Array, inverse: Array) -> Array:
        """The move along the constraints that cancels the `projected` slope."""
        return -self.units * (self._along @ (inverse @ projected))

    def balancing(self, slope: Array, move: Array) -> Array:
        """The least multipliers that cancel `slope` after `move`, as far as any do."""
        left = self.scaled(slope) + self._hessian @ (move / self.units)
        return -(left @ self._inverse) * self._stiffest / self._lengths

    def response(self, pull: Array, change: Array, inverse: Array) -> tuple[Array, Array]:
        """The move and the multipliers that cancel a `pull` on the reals and a `change` in the active constraints."""
        across = self.across(change)
        move = across + self.along(self.projected(pull, across), inverse)
        return move, self.balancing(pull, move)

    def stiffness(self) -> Array:
        """How fast each active constraint's multiplier changes with its own limit."""
        moves = self._inverse - self._along @ self.inverse() @ self._along @ self._hessian @ self._inverse
        return xp.sum(moves * (self._hessian @ moves), axis=0) * self._stiffest / self._lengths**2

    def inverse(self) -> Array:
        """Of the curvature. Unlike `curvature`, this has derivatives where eigenvalues repeat."""
        return xp.linalg.pinv(self._matrix, rtol=self._flat, hermitian=True)

    def curvature(self) -> Curvature:
        values, vectors = xp.linalg.eigh(self._matrix)
        flat = xp.abs(values) <= self._flat * xp.max(xp.abs(values))
        inverse = (vectors * (~flat / xp.where(flat, 1, xp.abs(values)))) @ vectors.T
        return Curvature(inverse, (vectors * flat) @ vectors.T, values[0] < -(self._flat**0.5))
