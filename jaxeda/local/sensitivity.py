"""The optimality conditions at an answer, with its discrete values held: the multipliers, and how all of it moves.

With A the gradients of the active constraints and bounds, and H the Hessian of the Lagrangian L, a change in the data
that moves ∇L by g and the constraints by c moves the reals by dx and the multipliers by dλ, where

    H dx + Aᵀ dλ = −g    and    A dx = −c.

Pseudoinverses solve this, so dependent constraints and flat directions do no harm. A kink is rounded off over a tiny
width, which makes it so stiff that the answer follows it.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxeda.arrays import filled, repeat, while_loop, xp
from jaxeda.local.elastic import NARROW
from jaxeda.local.newton import finite
from jaxeda.model.differentiation import Derivatives
from jaxeda.model.model import Model

_REFINEMENTS = 4


class _Precision(NamedTuple):
    """As shares of a variable's size, or of a largest singular value."""

    active: float  # How near a constraint must be.
    kink: float
    dependent: float
    flat: float


_DOUBLE, _SINGLE = _Precision(1e-5, 1e-7, 1e-7, 1e-13), _Precision(5e-4, 1e-3, 1e-4, 1e-6)


class Conditions(NamedTuple):
    """`multipliers` and the masks are over the constraints, and then the reals' lower and upper bounds."""

    x: Array
    multipliers: Array
    active: Array
    bearing: Array  # Those of the active ones among which the multipliers have the right signs.


def conditions(model: Model, x: Array) -> Conditions:
    """At a local optimum. Its reals move by a trace: onto the active constraints, and into place within a kink."""
    space, r, count = model.space, model.space.reals, model.inequalities + model.equalities
    none = filled(count + 2 * r)
    if not r:
        return Conditions(x, none, none > 0, none > 0)
    size, signed = _size(model, x), (np.arange(len(none)) < model.inequalities) | (np.arange(len(none)) >= count)

    narrow = xp.pad(model.tolerances()[:count, 0], (0, 2 * r)) <= NARROW  # A wide tolerance may be in use.

    def refined(i: Any, carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, multipliers, active, _ = carry
        at = derivatives(model, x, multipliers)
        gradients = _gradients(model, at)
        slack = xp.concatenate([-at.rows[1:], x[:r] - space.lower[:r], space.upper[:r] - x[:r]])
        active = xp.where(i == 0, ~signed | (slack <= _precision(x).active * (xp.abs(gradients) @ size)), active)
        rows, slope = _Rows(gradients, active, size), finite(at.jacobian[0, :r]) + multipliers @ gradients
        move = rows.move(hessian := finite(at.hessian[:r, :r]), slope, -slack * narrow)
        # The first Hessian has no multipliers in it. A long move means that this is no smooth optimum.
        move = move * ((i > 0) & xp.all(xp.abs(move) <= 10 * _precision(x).kink ** 0.5 * size))
        x = xp.concatenate([xp.clip(x[:r] + move, space.lower[:r], space.upper[:r]), x[r:]])
        return x, multipliers + rows.balancing(slope + hessian @ move), active, gradients

    first = x, none, none > 0, filled((len(none), r))
    x, multipliers, active, gradients = repeat(_REFINEMENTS, refined, first)
    force, reach = -multipliers @ gradients, xp.abs(gradients) @ size

    def wrongness(multipliers: Array) -> Array:
        return xp.where(signed, -multipliers * reach, 0.0) - _precision(x).dependent * (xp.abs(force) @ size)

    def without_the_worst(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        bearing = carry[1] & (np.arange(len(none)) != wrongness(carry[0]).argmax())
        return _Rows(gradients, bearing, size).balancing(force), bearing

    multipliers, bearing = while_loop(lambda c: xp.any(wrongness(c[0]) > 0), without_the_worst, (multipliers, active))
    return Conditions(x, multipliers, active, bearing)


def derivatives(model: Model, x: Array, multipliers: Array) -> Derivatives:
    """At one point."""
    weights = xp.concatenate([filled(1, 1), multipliers[: model.inequalities + model.equalities]])
    rows, jacobian, hessian = model.derivatives(x[:, None], weights[:, None], filled(1, _precision(x).kink))
    return Derivatives(rows[:, 0], jacobian[0], hessian[0])


def followed(model: Model, where: Conditions, at: Derivatives, change: Derivatives) -> tuple[Array, Array, Array]:
    """The changes in the point, the multipliers and the objective. They are linear in `change`, which is that of the
    derivatives `at` the point as the data moves."""
    r, count = model.space.reals, model.inequalities + model.equalities
    size, gradients, hessian = _size(model, where.x), _gradients(model, at), finite(at.hessian[:r, :r])
    pull = change.jacobian[0, :r] + where.multipliers[:count] @ change.jacobian[1:, :r]
    move = _Rows(gradients, where.active, size).move(hessian, pull, xp.pad(change.rows[1:], (0, 2 * r)))
    of_multipliers = _Rows(gradients, where.bearing, size).balancing(pull + hessian @ move)
    return xp.pad(move, (0, model.space.discretes)), of_multipliers, change.rows[0] + finite(at.jacobian[0, :r]) @ move


class _Rows:
    """Some of the gradients, scaled alike and for variables of one size."""

    def __init__(self, gradients: Array, chosen: Array, size: Array) -> None:
        lengths = xp.max(xp.abs(gradients * size), axis=1)
        self._size, self._scale = size, (chosen & (lengths > 0)) / xp.where(lengths > 0, lengths, 1)
        self._matrix = gradients * size * self._scale[:, None]
        self._inverse = xp.linalg.pinv(self._matrix, rtol=_precision(size).dependent)

    def balancing(self, slope: Array) -> Array:
        """The least multipliers that cancel `slope`, as far as any do."""
        return -((slope * self._size) @ self._inverse) * self._scale

    def move(self, hessian: Array, slope: Array, change: Array) -> Array:
        """dx: across the rows as `change` demands, and along them to the new minimum."""
        size, across = self._size, self._inverse @ self._matrix
        hessian, along = hessian * size * size[:, None], xp.eye(len(size), dtype=size.dtype) - across
        forced, stiffest = -self._inverse @ (change * self._scale), xp.max(xp.abs(hessian))
        reduced = along @ hessian @ along + stiffest * across
        free = xp.linalg.pinv(reduced, rtol=_precision(size).flat, hermitian=True)
        return size * (forced - along @ free @ along @ (hessian @ forced + slope * size))


def _gradients(model: Model, at: Derivatives) -> Array:
    bounds = np.eye(model.space.reals, dtype=at.jacobian.dtype)
    return xp.concatenate([finite(at.jacobian[1:, : len(bounds)]), -bounds, bounds])


def _size(model: Model, x: Array) -> Array:
    r, span = model.space.reals, model.space.upper - model.space.lower
    return xp.maximum(xp.abs(x[:r]), xp.where(span[:r] > 0, xp.minimum(span[:r], 1.0), 1.0))


def _precision(like: Array) -> _Precision:
    return _DOUBLE if like.dtype == np.float64 else _SINGLE
