"""Find the active constraints and the multipliers near an answer, by Newton's method on the optimality conditions.

Nearness only gives the first guess. A constraint joins the active set when it blocks a step, and leaves it when its
multiplier has the wrong sign, as in chapter 16 of Nocedal and Wright, "Numerical Optimization" (2006).

Here the *limits* are the sides of the constraints, then the reals' lower bounds, and then their upper bounds.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxeda.core.arrays import either, entries, filled, stored, while_loop, xp
from jaxeda.model.differentiation import Derivatives
from jaxeda.model.model import Model
from jaxeda.nlp import elastic
from jaxeda.nlp.null_space import Reduced, System

RUNNING, CONVERGED, FAILED = 0, 1, 2
# How far a real may move in one step and in all, as a share of its size. A longer way means that this is no optimum.
_LONGEST_STEP, _REACH = 0.05, 0.3
_LENGTHS = np.array([*0.5 ** np.arange(10), *0.2 ** np.arange(5, 10), 0])  # Of a step, for the line search.
# Newton's method finds sharp kinks only from very near. If it is slow, they are widened, and then sharpened in stages.
_ITERATIONS_BEFORE_WIDENING, _WIDEST, _SHARPENING = 20, 1e-2, 0.1
_TRACE = 1e-9  # Of curvature, as a share of what its variables do to the objective.
_QUIET_STEPS = 8  # That a variable near 0 or a bound must stand still for, since its size says little of it there.


class Precision(NamedTuple):
    """Each is a share of the size of what it is compared with."""

    near: float  # A limit that is first taken to be active.
    tight: float  # A step that is as good as none,
    loose: float  # and one that is if it no longer shrinks.
    steady: float  # The change in a multiplier that has converged.
    sign: float  # A negative multiplier that is more than rounding.
    inside: float  # How far within a bound the model is evaluated, if its slope is infinite on it.
    kink: float  # The width over which kinks are rounded off.


def precision_of(x: Array) -> Precision:
    if x.dtype == np.float64:
        return Precision(near=1e-8, tight=1e-11, loose=1e-7, steady=1e-4, sign=1e-8, inside=1e-20, kink=1e-8)
    return Precision(near=1e-4, tight=3e-6, loose=3e-4, steady=3e-2, sign=1e-3, inside=1e-9, kink=2e-4)


class Surroundings(NamedTuple):
    """What is known of the model near the answer `x`."""

    model: Model
    x: Array
    size: Array  # Of a fair move in each real.
    effects: Array  # (rows, reals). The change in each row over such a move.
    smoothing: Array

    @property
    def variation(self) -> Array:
        return xp.max(self.effects, axis=1)


class Iterate(NamedTuple):
    x: Array
    multipliers: Array  # Of the limits.
    active: Array
    held: Array  # Limits that stay active whatever the sign of their multipliers.
    settled: Array  # Whether the multipliers are those of this active set, so that the Hessian is right.
    inside: Array
    last_length: Array
    quiet: Array
    status: Array
    iteration: Array
    widening: Array  # How many times wider the kinks are than they will be in the end.
    last_stage: Array  # The point before they were last sharpened.
    units: Array
    flat: Array  # A direction in which the conditions leave the reals undecided, or 0.
    tight: Array  # The limits that have no slack, whether or not they are active.
    at: Derivatives  # Before the last step.


def by_row(model: Model, multipliers: Array, objective: float = 1) -> Array:
    """The weight of each row in the Lagrangian, from the multipliers of the limits."""
    return elastic.per_row(model, filled(1, objective), multipliers[: model.inequalities + 2 * model.equalities], -1)


def derivatives(model: Model, x: Array, weights: Array, smoothing: Array) -> Derivatives:
    """At one point, with respect to its reals."""
    r = model.space.reals
    rows, jacobian, hessian = model.derivatives(x[:, None], weights[:, None], smoothing[None])
    return Derivatives(rows[:, 0], jacobian[0, :, :r], hessian[0, :r, :r])


def gradients_of(model: Model, at: Derivatives) -> Array:
    """Of the limits."""
    identity = np.eye(model.space.reals, dtype=at.jacobian.dtype)
    return xp.concatenate([_finite(model.sides(at.jacobian)), -identity, identity])


def system_of(around: Surroundings, at: Derivatives, active: Array) -> System:
    """A rounded kink that is far off leaves a trace of curvature, which is taken out."""
    model, hessian = around.model, at.hessian
    of_sides, free = split(model, active)
    if model.functions.has_kinks:
        is_idle, root = _idle(around, active), xp.sqrt(around.effects[0]) / around.size
        is_a_trace = xp.abs(hessian) <= _TRACE * (hessian.dtype == np.float64) * root * root[:, None]
        hessian = xp.where(is_a_trace | is_idle | is_idle[:, None], 0, hessian)
    return System.of(_finite(hessian), _finite(model.sides(at.jacobian)), of_sides, free)


def split(model: Model, active: Array) -> tuple[Array, Array]:
    """Which sides are active, and which reals are free."""
    r = model.space.reals
    return active[: -2 * r], ~(active[-2 * r : -r] | active[-r:])


def solve(around: Surroundings) -> Iterate:
    model, r = around.model, around.model.space.reals
    narrow = model.of_equality[:, 0] & (model.tolerances()[:, 0] <= elastic.NARROW)  # A wide band is two inequalities.
    second = np.arange(len(narrow)) >= model.inequalities + model.equalities
    fixed, no, zero = (model.space.lower == model.space.upper)[:r], filled((), 0, bool), filled((), 0, np.int32)
    held = xp.concatenate([narrow & ~second, fixed, filled(r, 0, bool)])
    counted = xp.concatenate([~(narrow & second), filled(r, 1, bool), ~fixed])
    none, far = filled(len(held)), filled((), np.inf)
    first = Iterate(
        around.x,
        none,
        held,
        held,
        no,
        no,
        far,
        zero,
        zero + RUNNING,
        zero,
        filled((), 1),
        around.x + np.inf,
        around.size,
        filled(r),
        held,
        Derivatives(filled(len(around.effects)), filled(around.effects.shape), filled((r, r))),
    )
    most = 50 + 3 * r + 100 * model.functions.has_kinks
    return while_loop(
        lambda state: (state.status == RUNNING) & (state.iteration < most),
        lambda state: _iterated(around, counted, state),
        first,
    )


def _iterated(around: Surroundings, counted: Array, state: Iterate) -> Iterate:
    """An iteration that changes the active set does nothing else, and the next only finds the new multipliers."""
    model, size, r, precision = around.model, around.size, around.model.space.reals, precision_of(around.x)
    around = around._replace(smoothing=around.smoothing * state.widening)
    at = derivatives(model, state.x, by_row(model, state.multipliers), around.smoothing)
    lower, upper = _bounds(model, size, state.inside)
    slack = xp.concatenate(
        [_aims(model) - model.sides(at.rows[:, None])[:, 0], state.x[:r] - lower, upper - state.x[:r]]
    )
    gradients = gradients_of(model, at)
    reach, slack = xp.abs(gradients) @ size, xp.where(counted, slack, np.inf)
    noise = precision.tight * reach + 8 * np.finfo(size.dtype).eps * (xp.abs(gradients) @ xp.abs(state.x[:r]))
    state = state._replace(active=state.active | ((state.iteration == 0) & (slack <= precision.near * reach)))

    step = _newton_step(around, at, state.active, slack, gradients)
    whole = step.across + step.along
    length, blocking = _ratio_test(xp.where(state.active, np.inf, slack), gradients @ whole, noise)
    x, taken = _line_search(around, state.x, step, length, (lower, upper))
    moved = xp.max(xp.abs(whole) / size)
    is_blocked, stalled = xp.any(blocking) & (taken == 1), (taken == 0) & (moved > precision.loose)
    is_small = (moved <= precision.tight) | ((moved <= precision.loose) & (moved >= 0.7 * state.last_length))
    room = xp.minimum(xp.abs(x[:r]), xp.minimum(x[:r] - lower, upper - x[:r]))
    is_still = is_small & (xp.all(xp.abs(whole) <= 1e-3 * room) | (state.quiet >= _QUIET_STEPS))
    # Where a constraint can only just be met, as max(g, 0) ≤ 0, its multiplier runs away while the steps vanish.
    lever = xp.maximum(reach[: -2 * r], xp.abs(model.sides(around.variation[:, None])[:, 0]))
    drift, force = (xp.abs(part[: -2 * r]) * lever for part in (step.multipliers - state.multipliers, step.multipliers))
    is_still &= xp.all(drift <= precision.steady * force + precision.loose * around.variation[0])
    on = state._replace(
        x=x, last_length=moved, quiet=xp.where(is_small, state.quiet + 1, 0), units=step.units, flat=step.flat
    )

    # A bound from which the model jumps up holds its variable, though the slope there says otherwise.
    on_an_edge = (np.arange(len(slack)) >= len(slack) - 2 * r) & (slack <= 0) & ~state.active & stalled
    leaving = _leaving(state, at, step, gradients, (slack - gradients @ whole) / (noise + _tiny(size)), is_small)
    leaving, is_still = stored((leaving, is_still))
    has_leaver = xp.any(leaving)
    joining = stored(((blocking & is_blocked) | on_an_edge) & ~has_leaver)
    changes = has_leaver | xp.any(joining)
    on = either(has_leaver, state, on)._replace(
        active=(state.active | joining) & ~leaving, held=state.held | on_an_edge
    )
    is_lost = xp.any(xp.abs(x - around.x)[:r] > _REACH * size) | (stalled & ~changes)
    status = xp.where(
        is_still & ~changes, xp.where(step.is_saddle, FAILED, CONVERGED), xp.where(is_lost, FAILED, RUNNING)
    )
    on = on._replace(status=status.astype(np.int32), settled=~changes, last_length=xp.where(changes, np.inf, moved))
    if model.functions.has_kinks:
        on = _with_next_width(on, moved)
    after = either(state.settled, on, state._replace(settled=~state.settled))
    after = after._replace(multipliers=xp.where(after.active, step.multipliers, 0))

    # Where a slope is infinite on a bound, as that of a root is, all goes on just inside the bounds.
    is_defined = xp.all(xp.isfinite(xp.where(by_row_used(model, state.active)[:, None], at.jacobian, 0)))
    is_defined &= xp.all(xp.isfinite(at.hessian)) & xp.isfinite(at.rows[0]) & ~xp.any(xp.isnan(slack))
    again = state._replace(inside=state.inside | True, status=xp.where(state.inside, FAILED, RUNNING).astype(np.int32))
    after = either(stored(is_defined), after, again._replace(settled=state.settled & False))
    tight = after.active | (slack <= 10 * noise)
    return after._replace(x=_placed(model, size, after), iteration=state.iteration + 1, tight=tight, at=at)


def _with_next_width(state: Iterate, moved: Array) -> Iterate:
    """The point follows the width about linearly, so the last stage's move foretells the next."""
    kink, is_wide = precision_of(state.x).kink, state.widening > 1
    widening = (
        (state.iteration >= _ITERATIONS_BEFORE_WIDENING)
        & (state.status == RUNNING)
        & xp.all(state.last_stage == np.inf)
    )
    sharpening = is_wide & state.settled & (moved <= 1e-2 * kink * state.widening)
    foretold = xp.where(widening | (state.widening == _WIDEST / kink), 0, _SHARPENING * (state.x - state.last_stage))
    changed = state._replace(
        x=state.x + foretold,
        widening=xp.where(widening, _WIDEST / kink, xp.where(state.widening < 20, 1, _SHARPENING * state.widening)),
        last_stage=state.x,
        last_length=state.last_length + np.inf,
        quiet=0 * state.quiet,
    )
    state = either(widening | sharpening, changed, state)
    return state._replace(
        status=xp.where(is_wide & (state.status == CONVERGED), RUNNING, state.status).astype(np.int32)
    )


def by_row_used(model: Model, active: Array) -> Array:
    """The objective, and the constraints that have an active side."""
    of_sides = split(model, active)[0].astype(float)
    return elastic.per_row(model, filled(1, 1), of_sides, 1) > 0


class _Step(NamedTuple):
    across: Array
    along: Array
    multipliers: Array
    units: Array
    flat: Array
    is_saddle: Array


def _newton_step(around: Surroundings, at: Derivatives, active: Array, slack: Array, gradients: Array) -> _Step:
    """Where the Lagrangian has a slope and no curvature, the step is a ray down that slope."""
    model, size, precision = around.model, around.size, precision_of(around.x)
    system, slope, sides = system_of(around, at, active), _finite(at.jacobian[0]), len(slack) - 2 * len(size)
    if model.functions.has_kinks:
        slope = xp.where(_idle(around, active), 0, slope)
    reduced = Reduced(system, system.units(size))
    curvature, across = reduced.curvature(), reduced.across(xp.where(active & xp.isfinite(slack), -slack, 0)[:sides])
    projected = reduced.projected(slope, across)
    along, left = reduced.along(projected, curvature.inverse), curvature.flat @ projected
    steepest = xp.max(xp.abs(left))
    is_ray = (steepest > 1e-3 * xp.max(xp.abs(projected))) & (
        steepest > 10 * precision.tight * xp.max(xp.abs(reduced.scaled(slope)))
    )
    # A slope may be far below another variable's, and still be more than its own rounding.
    scaled = xp.abs(reduced.scaled(slope))
    rounding = 1e-3 * (xp.abs(curvature.flat) @ scaled) + 100 * np.finfo(size.dtype).eps * xp.max(scaled)
    is_ray |= xp.any(xp.abs(left) > rounding) & xp.all(xp.abs(along) <= precision.loose * size)
    along = xp.where(is_ray, -reduced.units * left / xp.where(is_ray, steepest, 1), along)
    longest = xp.max(xp.abs(along) / size) / _LONGEST_STEP
    along = along / xp.where(is_ray | (longest > 1), longest, 1)
    move = across + xp.where(is_ray | (longest > 1), 0, along)
    of_sides = xp.where(active[:sides], reduced.balancing(slope, move), 0)
    of_bounds = slope + of_sides @ gradients[:sides]
    flat = reduced.units * (curvature.flat @ np.cos(1 + np.arange(len(size)) ** 2).astype(size.dtype))
    multipliers = xp.where(active, xp.concatenate([of_sides, of_bounds, -of_bounds]), 0)
    return _Step(across, along, multipliers, reduced.units, flat, curvature.is_negative)


def _ratio_test(slack: Array, rate: Array, noise: Array) -> tuple[Array, Array]:
    """The share of a step that breaks no limit, and the limit that blocks it, if any does."""
    breaks = slack - rate < -noise
    shares = xp.where(breaks, xp.where(rate > 0, xp.clip(slack, 0, rate) / xp.where(rate > 0, rate, 1), 0), 2)
    return xp.minimum(xp.min(shares), 1), breaks & (np.arange(len(shares)) == shares.argmin())


def _line_search(
    around: Surroundings, x: Array, step: _Step, length: Array, bounds: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The new point, and the share of the move along the constraints that lowered the Lagrangian most."""
    model, r, shares = around.model, around.model.space.reals, _LENGTHS.astype(x.dtype)
    moves = length * (step.across[:, None] + step.along[:, None] * shares)
    reals = xp.clip(x[:r, None] + moves, bounds[0][:, None], bounds[1][:, None])
    trials = xp.concatenate([reals, xp.broadcast_to(x[r:, None], (len(x) - r, len(shares)))])
    weights = by_row(model, step.multipliers)
    rows = xp.where(weights[:, None] != 0, model.rows(trials, xp.full(len(shares), around.smoothing)), 0)
    values = xp.where(xp.all(xp.isfinite(rows), axis=0), weights @ _finite(rows), np.inf)
    noise = 20 * np.finfo(x.dtype).eps * (xp.abs(weights) @ (xp.abs(_finite(rows[:, -1])) + around.variation))
    chosen = (values <= xp.min(values) + noise).argmax()
    return entries(trials, (..., chosen)), entries(xp.asarray(shares), chosen)


def _leaving(state: Iterate, at: Derivatives, step: _Step, gradients: Array, spare: Array, is_small: Array) -> Array:
    """The limit to leave the active set, if any: one that the others keep from being met, by `spare` times its
    rounding, or else at the end of a descent the one whose multiplier is most clearly negative."""
    forces = step.multipliers[:, None] * xp.abs(gradients)
    total = xp.abs(_finite(at.jacobian[0])) + xp.sum(xp.abs(forces), axis=0)
    wrongness = xp.max(-forces / xp.where(total > 0, total, 1), axis=1) / precision_of(state.x).sign
    is_side = np.arange(len(spare)) < len(spare) - 2 * len(total)
    may_leave = state.active & ~state.held
    spare = xp.where(may_leave & is_side, spare, 0)
    score = xp.where(xp.max(spare) > 1, spare, xp.where(may_leave & is_small, wrongness, 0))
    return (score > 1) & (np.arange(len(score)) == score.argmax())


def _aims(model: Model) -> Array:
    tolerances = model.tolerances()[:, 0]
    return xp.where(tolerances > elastic.NARROW, elastic.EDGE * tolerances, 0)


def _bounds(model: Model, size: Array, inside: Array) -> tuple[Array, Array]:
    lower, upper = model.space.lower[: len(size)], model.space.upper[: len(size)]

    def margin(bound: Array) -> Array:
        wanted = precision_of(size).inside * size + np.finfo(size.dtype).eps * xp.abs(bound)
        return xp.where(inside & xp.isfinite(bound), wanted, 0)

    return lower + margin(lower), xp.maximum(upper - margin(upper), lower + margin(lower))


def _placed(model: Model, size: Array, state: Iterate) -> Array:
    """The point with its reals on their active bounds. `inside` also lifts a discrete variable from a bound of 0."""
    r, (lower, upper) = len(size), _bounds(model, size, state.inside)
    reals = xp.where(state.active[-2 * r : -r], lower, xp.where(state.active[-r:], upper, state.x[:r]))
    on_zero = state.inside & (state.x[r:] == 0) & (model.space.lower[r:] == 0)
    return xp.concatenate([xp.clip(reals, lower, upper), xp.where(on_zero, precision_of(size).inside, state.x[r:])])


def _idle(around: Surroundings, active: Array) -> Array:
    """The reals that have no effect on the objective or an active constraint."""
    return ~xp.any(by_row_used(around.model, active)[:, None] & (around.effects > 0), axis=0)


def _finite(x: Array) -> Array:
    return xp.where(xp.isfinite(x), x, 0)


def _tiny(like: Array) -> Any:
    return np.finfo(like.dtype).tiny
