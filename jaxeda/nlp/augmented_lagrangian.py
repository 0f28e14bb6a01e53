"""The augmented Lagrangian of Powell, Hestenes and Rockafellar. Its gradient is one vector–Jacobian product.

Each constraint's penalty is in units of its own gradient, whose length is estimated from a few random differences.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.core.arrays import filled
from jaxeda.model.model import Model

_FIRST_WEIGHT, _HEAVIEST, _RISE = 10.0, 1e12, 4.0
_UNSPENT = 0.01  # The share of its tolerance within which a constraint counts as met exactly.
_ENOUGH_PROGRESS = 0.4  # The share of the residual that may be left after an update.


class Lagrangian(NamedTuple):
    """The arrays have an entry for each constraint."""

    multipliers: Array
    weights: Array  # The penalties, without units.
    slopes: Array  # The length of each gradient, or 0 while it is not known.
    unit: Array  # About the objective's slope along one variable.
    residual: Array  # At the last update, as a distance.
    margin: Array  # The distance inside the inequalities at which it aims.

    @property
    def lengths(self) -> Array:
        return jnp.where(self.slopes > 0, self.slopes, 1)

    @property
    def penalties(self) -> Array:
        return self.weights * self.unit / self.lengths**2


def first(model: Model) -> Lagrangian:
    zeros = filled(model.inequalities + model.equalities)
    return Lagrangian(zeros, zeros + _FIRST_WEIGHT, zeros, filled((), 1), filled((), np.inf), filled(()))


def softened(lagrangian: Lagrangian, multipliers: Array) -> Lagrangian:
    """For a new start. The penalties go halfway back, on a log scale."""
    weights = jnp.sqrt(_FIRST_WEIGHT * jnp.minimum(lagrangian.weights, 1e4 * _FIRST_WEIGHT))
    return lagrangian._replace(multipliers=multipliers, weights=weights, residual=lagrangian.residual + np.inf)


def is_equality(model: Model) -> Array:
    return jnp.arange(model.inequalities + model.equalities) >= model.inequalities


def tolerances(model: Model) -> Array:
    return model.constraint_tolerances()


def breaches(model: Model, constraints: Array) -> Array:
    """Along the last axis. An equality's has its sign."""
    return jnp.where(is_equality(model), constraints, jnp.maximum(constraints, 0))


def residuals(model: Model, lagrangian: Lagrangian, rows: Array) -> Array:
    """How far each constraint is from being met, or an inequality with a multiplier from being active.

    An inequality whose tolerance is less than its rounding always has a margin.
    """
    margin = jnp.maximum(30 * np.finfo(rows.dtype).eps * lagrangian.lengths - tolerances(model) / 2, 0)
    margin += lagrangian.margin * lagrangian.slopes
    floor = -lagrangian.multipliers / lagrangian.penalties
    return jnp.where(is_equality(model), rows[..., 1:], jnp.maximum(rows[..., 1:] + margin, floor))


def value(model: Model, lagrangian: Lagrangian, rows: Array) -> Array:
    left = residuals(model, lagrangian, rows)
    return rows[..., 0] + jnp.sum(left * (lagrangian.multipliers + lagrangian.penalties * left / 2), axis=-1)


def updated(model: Model, lagrangian: Lagrangian, rows: Array, leeway: Array) -> Lagrangian:
    """After a minimisation has ended at `rows`. A residual within the distance `leeway` raises no penalty."""
    left = jnp.nan_to_num(residuals(model, lagrangian, rows), posinf=0, neginf=0)
    multipliers = lagrangian.multipliers + lagrangian.penalties * left
    is_slack = ~is_equality(model) & (multipliers <= 1e-6 * lagrangian.multipliers)
    distances = jnp.where(jnp.abs(left) > _UNSPENT * tolerances(model), jnp.abs(left) / lagrangian.lengths, 0)
    residual = jnp.max(distances, initial=0)
    rises = (residual > _ENOUGH_PROGRESS * lagrangian.residual) & (distances > jnp.maximum(0.01 * residual, leeway))
    rise = jnp.where(residual > 0.8 * lagrangian.residual, 2 * _RISE, _RISE)
    weights = jnp.where(rises, jnp.minimum(rise * lagrangian.weights, _HEAVIEST), lagrangian.weights)
    return lagrangian._replace(multipliers=jnp.where(is_slack, 0, multipliers), weights=weights, residual=residual)


def rescaled(lagrangian: Lagrangian, differences: Array, variables: Array, afresh: Array) -> Lagrangian:
    """`differences` are the slopes of the rows along random directions of unit variance in this many variables."""
    squares = jnp.nan_to_num(jnp.nanvar(jnp.where(jnp.isfinite(differences), differences, np.nan), axis=0, ddof=1))
    old, new = lagrangian.slopes**2, squares[1:]
    slopes = jnp.sqrt(jnp.where(new > 0, jnp.where(afresh | (old == 0), new, 0.7 * old + 0.3 * new), old))
    unit = jnp.where(afresh & (squares[0] > 0), jnp.sqrt(squares[0] / jnp.maximum(variables, 1)), lagrangian.unit)
    return lagrangian._replace(slopes=slopes, unit=unit)
