"""The optimality conditions at an answer, with its discrete values held: the multipliers, and how all of it moves.

A change in the data moves the reals and the multipliers so that the conditions go on holding, which is a linear system
(`null_space`). A kink is rounded off over a tiny width, which makes it so stiff that the answer follows it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxeda.arrays import entries, filled, xp
from jaxeda.model.differentiation import Derivatives
from jaxeda.model.model import Model
from jaxeda.nlp import active_set
from jaxeda.nlp.active_set import CONVERGED, Iterate, Surroundings, precision_of
from jaxeda.nlp.null_space import Reduced

_PROBE = 1e-2  # The share of each real's size at which the model is looked at around the answer.
_NARROWINGS = 10.0 ** -np.arange(24)


class Conditions(NamedTuple):
    """Unless they `hold`, the rest means nothing. Unless they also `decide` the reals, only the objective can be
    followed: the model then has no curvature in some direction, and yet is not flat in it."""

    x: Array  # Where they were solved: near the answer, and perhaps a trace inside its bounds.
    weights: Array  # Of the rows in the Lagrangian: 1, and then the constraints' multipliers.
    is_unbounded: Array  # Whether a row's weight balances an infinite slope, so that its value means nothing.
    hold: Array
    decide: Array
    active: Array
    size: Array
    effects: Array
    smoothing: Array
    units: Array


def conditions(model: Model, x: Array) -> Conditions:
    """Near `x`, in a model that has reals."""
    size = size_of(model, x)
    rows = model.rows(_beside(model, x, xp.diag(size)))
    changes = xp.abs(rows[:, 1:] - rows[:, :1]).reshape(len(rows), 2, -1)
    effects = xp.max(xp.where(xp.isfinite(changes), changes, 0), axis=1) / _PROBE
    around = Surroundings(model, x, size, effects, _smoothing(model, x, size, rows[:, 0], effects))
    end = active_set.solve(around)
    weights = active_set.by_row(model, end.multipliers)
    hold, decide = _confirmed(around, rows[:, 0], end, weights)
    unbounded = _unbounded(around, end, weights)
    return Conditions(end.x, weights, unbounded, hold, decide, end.active, size, effects, around.smoothing, end.units)


def are_near(model: Model, where: Conditions, answer: Array) -> Array:
    """Whether the conditions hold so near the answer that they speak of it too."""
    return where.hold & xp.all(xp.abs(where.x - answer)[: model.space.reals] <= _PROBE * where.size)


def tidied(model: Model, where: Conditions, answer: Array) -> Array:
    """`answer`, with the reals at which the conditions hold. Those on a bound are exactly on it."""
    r, space = model.space.reals, model.space
    on_lower, on_upper = where.active[-2 * r : -r], where.active[-r:]
    reals = xp.where(on_lower, space.lower[:r], xp.where(on_upper, space.upper[:r], where.x[:r]))
    return xp.concatenate([reals, answer[r:]])


def followed(model_of: Callable[[Any], Model], data: Any, moves: Any, where: Conditions) -> tuple[Array, Array, Array]:
    """The changes in the point, the weights and the objective, as `data` makes these `moves`."""

    def derivatives(data: Any) -> Derivatives:
        return active_set.derivatives(model_of(data), where.x, where.weights, where.smoothing)

    model, (at, change) = model_of(data), jax.jvp(derivatives, (data,), (moves,))
    around = Surroundings(model, where.x, where.size, where.effects, where.smoothing)
    reduced = Reduced(active_set.system_of(around, at, where.active), where.units)
    used, (of_sides, _) = active_set.by_row_used(model, where.active), active_set.split(model, where.active)
    rows, jacobian = xp.where(used, change.rows, 0), xp.where(used[:, None], change.jacobian, 0)
    pull, across = where.weights @ jacobian, reduced.across(xp.where(of_sides, model.sides(rows[:, None])[:, 0], 0))
    move = across + reduced.along(reduced.projected(pull, across), reduced.inverse())
    of_weights = active_set.by_row(model, xp.where(of_sides, reduced.balancing(pull, move), 0), objective=0)
    # The Lagrangian's slope is 0, but for the rounding of the point's place within a kink.
    slope = where.weights @ xp.where(used[:, None] & xp.isfinite(at.jacobian), at.jacobian, 0)
    return xp.pad(move, (0, model.space.discretes)), of_weights, where.weights @ rows + slope @ move


def size_of(model: Model, x: Array) -> Array:
    """Of a fair move in each real."""
    r = model.space.reals
    span = (model.space.upper - model.space.lower)[:r]
    return xp.minimum(
        xp.maximum(xp.abs(x[:r]), xp.clip(0.05 * xp.where(span < 1e19, span, 0), 1, 1e3)), span + (span == 0)
    )


def _beside(model: Model, x: Array, ways: Array) -> Array:
    """`x`, and points a little way off along the columns of `ways`, and then against them."""
    moves = _PROBE * xp.pad(xp.concatenate([ways, -ways], axis=1), ((0, model.space.discretes), (1, 0)))
    inside = xp.clip(x[:, None] + moves, model.space.lower[:, None], model.space.upper[:, None])
    return xp.where(moves == 0, x[:, None], inside)


def _smoothing(model: Model, x: Array, size: Array, rows: Array, effects: Array) -> Array:
    """The widest width that changes no row by more than a trace of what its least variable does to it, whatever the
    units of the kinks' operands."""
    share = precision_of(x).kink
    if not model.functions.has_kinks:
        return filled((), share)
    widths = share * xp.maximum(xp.min(size), 1) * _NARROWINGS[: None if x.dtype == np.float64 else 12].astype(x.dtype)
    bumps = xp.abs(model.rows(xp.broadcast_to(x[:, None], (len(x), len(widths))), widths) - rows[:, None])
    least_effect = xp.min(xp.where(effects > 0, effects, np.inf), axis=1)
    allowed = 3 * share * least_effect + 4 * np.finfo(x.dtype).eps * xp.abs(rows)
    is_narrow = ~xp.any(bumps > allowed[:, None], axis=0)
    return entries(widths, (is_narrow | (np.arange(len(widths)) == len(widths) - 1)).argmax())


def _unbounded(around: Surroundings, end: Iterate, weights: Array) -> Array:
    """The constraints that hold a real on a bound at which its slope is infinite, as x ≤ 0 does against −√x."""
    space, r = around.model.space, around.model.space.reals
    room = xp.minimum(end.x - space.lower, space.upper - end.x)[:r]
    is_held = end.inside & active_set.split(around.model, end.active)[1]
    is_held &= room <= precision_of(end.x).tight * around.size
    return xp.any(is_held & (xp.abs(weights)[:, None] * around.effects > 3 * around.effects[0]), axis=1)


def _confirmed(around: Surroundings, before: Array, end: Iterate, weights: Array) -> tuple[Array, Array]:
    """Whether the model's own values agree that the conditions hold, and that they decide the reals.

    Derivatives do not see a jump that Newton's method has crossed, nor a rise that begins with a fourth power.
    """
    model, eps, slack = around.model, np.finfo(end.x.dtype).eps, 100 * precision_of(end.x).kink
    longest = xp.max(xp.abs(end.flat) / around.size)
    rows = model.rows(_beside(model, end.x, end.flat[:, None] / xp.where(longest > 0, longest, 1)))
    leeway, sizes = slack * around.variation + 100 * eps * xp.abs(before), xp.abs(weights)
    tolerances = xp.concatenate([filled(1), model.tolerances()[: len(before) - 1, 0]])
    is_no_worse = rows[0, 0] - before[0] <= sizes @ (leeway + tolerances)
    is_feasible = xp.all(model.sides(rows[:, :1]) <= model.tolerances() + xp.abs(model.sides(leeway[:, None])))
    hold = (end.status == CONVERGED) & is_no_worse & is_feasible
    rises = weights @ xp.where(weights[:, None] != 0, rows[:, 1:] - rows[:, :1], 0)
    is_flat = xp.all(xp.abs(rises) <= 30 * eps * (sizes @ (xp.abs(before) + around.variation)))
    return hold, hold & ((longest == 0) | is_flat)
