"""A cheap descent for every member: projected gradient steps with Nesterov's momentum, on an augmented Lagrangian.

It has no line search. Each variable's step comes from a diagonal bound on the curvature, as in Pock and Chambolle
(2011), "Diagonal preconditioning for first order primal-dual algorithms in convex optimization". Members are columns.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda.core.arrays import repeat, stored
from jaxeda.methods.screening.options import Options
from jaxeda.model import simd
from jaxeda.model.model import Model
from jaxeda.model.traced import TracedFunctions

ITERATIONS = 24  # With reals, the discrete variables are relaxed in the first half of them.
T = TypeVar("T")
_UNROLLED = 4  # Iterations, whose kernels an accelerator may then fuse.
_CREDIT = 1e-3  # The most of a unit that slack in one constraint may be worth.
_PROBE, _MEMORY = 0.02, 0.9  # Of a variable's range; and of the highest curvature, from one generation to the next.


class Scales(NamedTuple):
    """With each variable's range as its unit. From `slopes` on, the arrays have a column for each member."""

    curvature: Array  # The objective's highest of late, along each variable: for each kind of step; and its concavity.
    unit: Array  # About the objective's slope.
    slopes: Array  # Of each constraint: along the reals, or else along the discrete variables,
    is_discrete: Array  # if it has no reals.
    penalties: Array
    steps: Array  # With the reals free,
    relaxed_steps: Array  # and with all.


class Members(NamedTuple):
    x: Array
    multipliers: Array


class _Iterate(NamedTuple):
    x: Array
    ahead: Array  # Where the momentum leads.
    multipliers: Array


def scales_at(model: Model, options: Options, at: Members, curvature: Array) -> Scales:
    """From differences around each of these members. `curvature` is that of the last generation."""
    space, n, r, tiny = model.space, model.space.size, model.space.reals, np.finfo(at.x.dtype).tiny ** 0.5
    span, weights = (space.high - space.low)[:, None], jnp.zeros_like(at.multipliers[:, :1])
    if model.functions.curved:  # The first centre shows the objective's curvature, and the others the Lagrangian's.
        at = Members(jnp.hstack([at.x[:, :1], at.x]), weights := jnp.hstack([weights, at.multipliers]))
    centres = jnp.clip(at.x, space.lower[:, None], space.upper[:, None] - _PROBE * span)
    axes, weights = np.eye(n, n + 1, 1, at.x.dtype), jnp.vstack([jnp.ones_like(centres[:1]), weights])
    rows, gradients = _linearised(model, stored((centres[:, None] + (_PROBE * span * axes)[..., None]).reshape(n, -1)))
    slopes, hessian = (
        stored(_finite((both[:, 1:] - both[:, :1]) / _PROBE))
        for part in (rows, span * gradients(stored(jnp.tile(weights, n + 1))))
        for both in [part.reshape(len(part), n + 1, -1)]
    )
    concavity, slopes, hessian = -jnp.diagonal(hessian[..., 0])[:, None], jnp.abs(slopes), jnp.abs(hessian)
    # By Gershgorin's theorem, the sums of a Hessian's rows bound it.
    sums = stored(jnp.stack([jnp.sum(hessian[:, :r], axis=1), jnp.sum(hessian, axis=1)]))
    curvature = jnp.maximum(_MEMORY * curvature, jnp.concatenate([sums[..., :1], concavity[None]]))
    unit = jnp.sqrt(jnp.mean(slopes[0] ** 2)) + tiny
    jacobian, sums = (part[..., int(model.functions.curved) :] for part in (slopes[1:], sums))
    of_reals, of_all = (jnp.sum(part**2, axis=1) for part in (jacobian[:, :r], jacobian))
    squares = stored(jnp.where(of_reals > 0, of_reals, jnp.where(of_all > 0, of_all, 1)))
    highest = jnp.max(curvature[0, :r], initial=0)
    penalties = (options.penalty * unit + options.penalty_by_curvature * highest) / squares
    steepest = jnp.max(jacobian[:, :r], axis=1, initial=0) ** 2
    holding = (
        options.penalty_by_concavity * jnp.max(curvature[2, :r], initial=0) / jnp.where(steepest > 0, steepest, np.inf)
    )
    penalties = jnp.maximum(penalties, holding)
    reaches = stored(penalties * jnp.stack([jnp.sum(part, axis=1) for part in (jacobian[:, :r], jacobian)]))
    stiffness = jnp.maximum(curvature[:2], sums) + unit / 2 + jnp.sum(jacobian * reaches[:, :, None], axis=1)
    steps = options.step * span**2 / stiffness
    return stored(Scales(curvature, unit, jnp.sqrt(squares), of_reals == 0, penalties, steps[0], steps[1]))


def descended(model: Model, options: Options, scales: Scales, first: Members, is_free: Array, u: Array) -> Members:
    """Valid points. `is_free` marks the discrete entries that may move, and `u` has a uniform number for each."""
    if not model.space.reals:
        return _among_whole_points(model, options, scales, first, is_free, u)
    space, r = model.space, model.space.reals
    is_real, thresholds = (np.arange(space.size) < r)[:, None], 0.5 + options.threshold_spread * (u - 0.5)
    if_relaxed = jnp.where(jnp.any(is_free, axis=0), scales.relaxed_steps, scales.steps)
    if_relaxed *= jnp.pad(is_free, ((r, 0), (0, 0)), constant_values=True)

    def half(number: Array, now: _Iterate) -> _Iterate:
        steps = stored(jnp.where(number == 0, if_relaxed, scales.steps * is_real))
        now = _repeated(ITERATIONS // 2, lambda now: _stepped(model, options, scales, steps, now, now.ahead)[0], now)
        x = stored(jnp.concatenate([now.x[:r], _rounded(model, now.x[r:], thresholds)]))
        return _Iterate(x, jnp.where(is_real, now.ahead, x), now.multipliers)

    end = lax.fori_loop(0, 2, half, _Iterate(first.x, *first))
    return Members(end.x, end.multipliers)


def _among_whole_points(
    model: Model, options: Options, scales: Scales, first: Members, is_free: Array, u: Array
) -> Members:
    """The gradient is taken at each iterate's rounding, so each iteration tries a whole point, and the best is kept.

    Each member's objective gets a random tilt. Without it, all would follow the relaxation to one rounding.
    """
    tilts = options.tilt * scales.unit * (u - 0.5) / (model.space.high - model.space.low)[:, None]
    steps, tilts = stored((scales.relaxed_steps * is_free, tilts))

    def iteration(carry: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        now, record, lowest = carry
        whole = stored(_rounded(model, now.ahead, 0.5))
        now, rows = _stepped(model, options, scales, steps, now, whole, tilts)
        is_record = stored(jnp.all(model.sides(rows) <= model.tolerances(), axis=0) & (rows[0] < lowest))
        return now, jnp.where(is_record | (lowest == np.inf), whole, record), jnp.where(is_record, rows[0], lowest)

    lowest = jnp.full(first.x.shape[1], np.inf, first.x.dtype)
    end, record, _ = _repeated(ITERATIONS, iteration, (_Iterate(first.x, *first), first.x, lowest))
    return Members(record, end.multipliers)


def _stepped(
    model: Model, options: Options, scales: Scales, steps: Array, now: _Iterate, at: Array, tilts: Any = 0
) -> tuple[_Iterate, Array]:
    """By the gradient `at` these points. Also returns the rows there."""
    lower, upper, (rows, gradients) = model.space.lower[:, None], model.space.upper[:, None], _linearised(model, at)
    forces = now.multipliers + scales.penalties * rows[1:]
    forces = stored(_finite(jnp.where(_are_equalities(model), forces, jnp.maximum(forces, 0))))
    slopes = gradients(stored(jnp.concatenate([jnp.ones_like(rows[:1]), forces])))
    x = stored(jnp.clip(now.ahead - _finite(steps * (slopes + tilts)), lower, upper))
    ahead = jnp.clip(x + options.momentum * (x - now.x), lower, upper)
    return _Iterate(x, ahead, now.multipliers + options.multiplier_rate * (forces - now.multipliers)), rows


def _repeated(count: int, body: Callable[[T], T], carry: T) -> T:
    return repeat(count, lambda _, now: body(now), carry, _UNROLLED)


def merits(model: Model, options: Options, scales: Scales, members: Members, ages: Array) -> tuple[Array, Array]:
    """About what each member's objective would be after an exact solve, and the sum of its breaches as distances."""
    rows = _linearised(model, members.x)[0]
    values, is_equality, multipliers = rows[1:], _are_equalities(model), members.multipliers
    breaches = jnp.where(is_equality, jnp.abs(values), jnp.maximum(values, 0))
    breaches = jnp.where(breaches > model.constraint_tolerances()[:, None], breaches / scales.slopes, 0)
    # A multiplier gives the worth of a little slack. One that is still far off must not make a point look good.
    charges = jnp.where(scales.is_discrete, 0, jnp.maximum(multipliers * values, -_CREDIT * scales.unit))
    costs = jnp.where(
        scales.is_discrete, 10 * (breaches > 0) * (1 + breaches), options.breach_cost * ages**2 * breaches
    )
    merit = rows[0] + jnp.sum(charges + scales.unit * costs, axis=0)
    return stored((jnp.where(jnp.isfinite(merit), merit, np.inf), jnp.sum(breaches, axis=0)))


def _linearised(model: Model, x: Array) -> tuple[Array, Any]:
    assert isinstance(model.functions, TracedFunctions)
    return simd.linearised(model.functions.flat_jaxpr, model.data, x)


def _rounded(model: Model, discretes: Array, thresholds: Any) -> Array:
    grid = model.space.grid
    return grid.value(jnp.floor(grid.position(discretes) + 1 - thresholds))


def _are_equalities(model: Model) -> Any:
    return model.of_equality[: model.inequalities + model.equalities]


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)
