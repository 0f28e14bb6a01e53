"""The optimality conditions at an answer, with its discrete values held: the multipliers, and how all of it moves.

A change in the data moves the reals and the multipliers so that the conditions go on holding, which is a linear system
(`null_space`). A kink is rounded off over a tiny width, which makes it so stiff that the answer follows it.
Where the multipliers are not unique, they are those of a `basis`, and `corners` says which derivatives those give.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxeda.core.arrays import entries, filled, xp
from jaxeda.model.differentiation import Derivatives
from jaxeda.model.model import Model
from jaxeda.nlp import active_set, corners, extremes
from jaxeda.nlp.active_set import CONVERGED, Iterate, Surroundings, precision_of
from jaxeda.nlp.basis import Basis, basis_of
from jaxeda.nlp.corners import Doubts, Probe
from jaxeda.nlp.null_space import Reduced

_PROBE = 1e-2  # The share of each real's size at which the model is looked at around the answer.
_NARROWINGS = 10.0 ** -np.arange(24)


class Conditions(NamedTuple):
    """Unless they `hold`, the rest means nothing. Unless they also `decide` the reals, only the objective can be
    followed: the model then has no curvature in some direction, and yet is not flat in it."""

    x: Array  # Where they were solved: near the answer, and perhaps a trace inside its bounds.
    weights: Array  # Of the rows in the Lagrangian: 1, and then the constraints' multipliers.
    is_unknown: Array  # Whether a row's weight may be the objective's slope on neither side of its limit.
    hold: Array
    decide: Array
    active: Array
    size: Array
    effects: Array
    smoothing: Array
    units: Array
    degeneracy: Any  # What `followed` must know of the limits beside that.


class Degeneracy(NamedTuple):
    basis: Basis
    held: Array
    tight: Array
    gradients: Array
    is_weak: Array  # The limits that are tight and cost nothing.
    is_steep: Array  # The rows whose weights balance an infinite slope,
    is_on_a_kink: Array  # and those whose weights lie within a kink's range of slopes.
    flat: Array
    inset: Array  # How far the point was moved in from bounds at which a slope is infinite.


class Changes(NamedTuple):
    """In the point, the weights and the objective. `is_vague` marks entries of the first two that mean nothing."""

    x: Array
    weights: Array
    objective: Array
    doubts: Doubts
    is_vague: Array


def conditions(model: Model, x: Array) -> Conditions:
    """Near `x`, in a model that has reals."""
    size = size_of(model, x)
    rows = model.rows(_beside(model, x, xp.diag(size)))
    changes = xp.abs(rows[:, 1:] - rows[:, :1]).reshape(len(rows), 2, -1)
    effects = xp.max(xp.where(xp.isfinite(changes), changes, 0), axis=1) / _PROBE
    around = Surroundings(model, x, size, effects, _smoothing(model, x, size, rows[:, 0], effects))
    end = active_set.solve(around)
    hold, decide = _confirmed(around, rows[:, 0], end, active_set.by_row(model, end.multipliers))
    found, units = _degeneracy(around, end)
    weights = active_set.by_row(model, found.basis.multipliers)
    if corners.may_tie(model, is_rounded=True):
        hold &= ~_is_on_a_tie(around, end.x, weights, active_set.split(model, found.basis.members)[1])
    is_mixed = active_set.by_row_used(model, found.basis.is_mixed) & (np.arange(len(weights)) > 0)
    unknown = is_mixed | found.is_steep | found.is_on_a_kink
    return Conditions(
        end.x, weights, unknown, hold, hold & decide, end.active, size, effects, around.smoothing, units, found
    )


def one_sided_weights(model: Model, where: Conditions) -> Array:
    """On the host, where linear programs find what the basis leaves open. NaN where there is no finite slope."""
    found: Any = where.degeneracy
    multipliers, tight = found.basis.multipliers.copy(), found.tight
    if found.basis.is_mixed.any() and not (found.is_steep | found.is_on_a_kink).any():
        wanted = found.basis.is_mixed & (np.arange(len(tight)) < len(tight) - 2 * model.space.reals)
        rows = found.gradients[tight] * where.size
        multipliers[tight] = extremes.one_sided(rows, multipliers[tight], found.held[tight], wanted[tight])
        return active_set.by_row(model, multipliers)
    return xp.where(where.is_unknown, np.nan, where.weights)


def are_near(model: Model, where: Conditions, answer: Array) -> Array:
    """Whether the conditions hold so near the answer that they speak of it too."""
    return where.hold & xp.all(xp.abs(where.x - answer)[: model.space.reals] <= _PROBE * where.size)


def tidied(model: Model, where: Conditions, answer: Array) -> Array:
    """`answer`, with the reals at which the conditions hold. Those on a bound are exactly on it."""
    r, space = model.space.reals, model.space
    on_lower, on_upper = where.active[-2 * r : -r], where.active[-r:]
    reals = xp.where(on_lower, space.lower[:r], xp.where(on_upper, space.upper[:r], where.x[:r]))
    return xp.concatenate([reals, answer[r:]])


def followed(model_of: Callable[[Any], Model], data: Any, moves: Any, where: Conditions) -> Changes:
    """As `data` makes these `moves`."""

    def derivatives(data: Any) -> Derivatives:
        return active_set.derivatives(model_of(data), where.x, where.weights, where.smoothing)

    model, (at, change) = model_of(data), jax.jvp(derivatives, (data,), (moves,))
    around = Surroundings(model, where.x, where.size, where.effects, where.smoothing)
    members = where.degeneracy.basis.members | (where.active & ~where.hold)  # A broken row passes on its NaN.
    reduced = Reduced(active_set.system_of(around, at, members), where.units)
    used, (of_sides, _) = active_set.by_row_used(model, members), active_set.split(model, members)
    inverse = reduced.inverse()

    def response(pull: Array, rows: Array) -> tuple[Array, Array]:
        move, of_limits = reduced.response(pull, xp.where(of_sides, model.sides(rows[:, None])[:, 0], 0), inverse)
        return move, active_set.by_row(model, xp.where(of_sides, of_limits, 0), objective=0)

    rows, jacobian = xp.where(used, change.rows, 0), xp.where(used[:, None], change.jacobian, 0)
    move, of_weights = response(where.weights @ jacobian, rows)
    # The Lagrangian's slope is 0, but for the rounding of the point's place within a kink.
    slope = where.weights @ xp.where(used[:, None] & xp.isfinite(at.jacobian), at.jacobian, 0)
    still, converted = lax.stop_gradient((data, where, at)), jax.closure_convert(response, move, rows)
    doubts, is_vague = _doubts(model_of, *still, lambda *both: converted[0](*both, *lax.stop_gradient(converted[1])))
    of_objective = where.weights @ rows + slope @ move
    return Changes(xp.pad(move, (0, model.space.discretes)), of_weights, of_objective, doubts, is_vague)


def _doubts(
    model_of: Callable[[Any], Model],
    data: Any,
    where: Conditions,
    at: Derivatives,
    response: Callable[[Array, Array], tuple[Array, Array]],
) -> tuple[Doubts, Array]:
    """There is a probe for each tight limit that costs nothing, and then for a flat direction, for the rows that
    balance an infinite slope, and for the rounding of kinks and steep bounds."""
    model, found, size, precision = model_of(data), where.degeneracy, where.size, precision_of(where.x)
    basis, r, count, has_kinks = found.basis, len(size), len(found.tight), model.functions.has_kinks
    variation, jacobian = xp.max(where.effects, axis=1), xp.where(xp.isfinite(at.jacobian), at.jacobian, 0)

    def rows(data: Any, x: Array, shift: Array, width: Array = where.smoothing) -> Array:
        return model.functions.rows_at(model_of(data).data, x, xp.stack([width, shift]) if has_kinks else None)

    def with_kinks(change: Array) -> tuple[Array, Array]:
        def parts(both: Array) -> tuple[Array, Array]:
            def lagrangian(x: Array) -> tuple[Array, Array]:
                values = xp.where(where.weights != 0, rows(data, x, both[0], both[1]), 0)
                return where.weights @ values, values

            _, slope, values = model.functions.value_and_gradient(lagrangian, where.x)
            return slope[:r], values

        return response(*jax.jvp(parts, (xp.stack([0 * where.smoothing, where.smoothing]),), (change,))[1])

    rounding, is_vague = (xp.zeros(r), 0 * where.weights), xp.zeros(r, bool)
    if has_kinks and model.functions.relaxable:
        moves, changes = lax.map(with_kinks, where.smoothing * np.eye(2, dtype=size.dtype))
        # A kink that only just holds a real lets it drift far more than its width, and holds it only in part.
        is_vague = xp.abs(moves[1]) > (20 if size.dtype == np.float64 else 5) * precision.kink * size
        rounding = moves[0], changes[0]

    def probe(k: Array) -> Probe:
        is_it, (is_flat, is_steep, is_rounding) = np.arange(count) == k, np.arange(count, count + 3) == k
        is_member, is_dependent, is_held = (
            xp.any(is_it & of) for of in (basis.members, basis.is_dependent, found.held)
        )
        own = active_set.by_row(model, is_it.astype(size.dtype), objective=0)
        gradient = is_it @ found.gradients
        start = xp.where(is_member & (k >= count - 2 * r), -gradient, 0)
        pull = xp.where(is_member, at.hessian @ start, -gradient)
        move, change = response(pull, jacobian @ start + xp.where(is_member, own, 0))
        move = _cleaned(xp.where(is_dependent, 0, start + move), size)
        # A member's multiplier that does not change as it is let go shows a tie, and the objective has a corner.
        is_a_tie = is_member & (
            xp.abs(move @ at.hessian @ move) <= precision.sign * variation[0] * _share(move, size) ** 2
        )
        spanned = xp.sum(
            xp.where(basis.owners[:, None] == np.arange(count), (is_it @ basis.tableau)[:, None], 0), axis=0
        )
        force = xp.abs(change) * variation
        change = xp.where(force > precision.tight * (xp.max(force) + variation[0] * _share(move, size)), change, 0)
        change = xp.where(is_dependent, active_set.by_row(model, spanned, objective=0), change)
        change = xp.where(is_member, change, change - own)
        move = xp.where(is_flat, _cleaned(found.flat, size), xp.where(is_rounding, rounding[0], move))
        change = xp.where(
            is_rounding, rounding[1], change + is_steep * found.is_steep * corners.irregular(len(own), own)
        )
        return Probe(
            xp.pad(move, (0, model.space.discretes)) + is_rounding * found.inset,
            change,
            is_rounding * where.smoothing,
            is_held | (k >= count),
            is_dependent | is_a_tie | xp.where(is_flat, where.decide, k >= count),
            is_rounding * precision.kink**0.5 * variation[0],
        )

    others = [xp.any(found.flat != 0), xp.any(found.is_steep), xp.any(found.inset != 0) | has_kinks]
    wanted = xp.concatenate([found.is_weak, xp.stack(others)]) & where.hold
    doubts = corners.doubts(model, rows, data, (where.x, where.weights), wanted, probe)
    if corners.may_tie(model, is_rounded=True):

        def lagrangian(data: Any) -> Array:
            return where.weights @ xp.where(where.weights != 0, rows(data, where.x, 0 * where.smoothing), 0)

        doubts = doubts.joined(corners.ties(lagrangian, data, where.x))
    return doubts, xp.concatenate([xp.pad(is_vague, (0, model.space.discretes)), where.is_unknown | xp.any(is_vague)])


def _share(move: Array, size: Array) -> Array:
    return xp.max(xp.abs(move) / size)


def _cleaned(move: Array, size: Array) -> Array:
    """Without the entries that are only rounding."""
    return xp.where(xp.abs(move) > precision_of(size).sign * _share(move, size) * size, move, 0)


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


def _degeneracy(around: Surroundings, end: Iterate) -> tuple[Degeneracy, Array]:
    """With the units of the basis's own system."""
    model, size, precision, r = around.model, around.size, precision_of(end.x), around.model.space.reals
    gradients = active_set.gradients_of(model, end.at)
    basis = basis_of(gradients, end.multipliers, end.active, end.tight, end.held, size)
    weights = active_set.by_row(model, basis.multipliers)
    forces = xp.abs(basis.multipliers[:, None] * gradients) * size
    is_weak = xp.all(forces <= precision.sign * (around.effects[0] + xp.sum(forces, axis=0)), axis=1)
    is_weak &= end.tight & xp.any(gradients != 0, axis=1) & ~(basis.members & end.held)

    # A constraint may hold a real on a bound at which its slope is infinite, as x ≤ 0 does against −√x.
    above, below = end.x - model.space.lower, model.space.upper - end.x
    is_inset = end.inside & (xp.minimum(above, below) <= precision.tight * xp.pad(size, (0, len(above) - r), "edge"))
    is_held = is_inset[:r] & active_set.split(model, basis.members)[1]
    is_steep = xp.any(is_held & (xp.abs(weights)[:, None] * around.effects > 3 * around.effects[0]), axis=1)
    inset = xp.where(is_inset, xp.where(above <= below, above, -below), 0)

    system = active_set.system_of(around, end.at, basis.members)
    units, is_on_a_kink = system.units(size), is_steep & False
    if model.functions.has_kinks and len(weights) > 1:
        stiffness = Reduced(system, units).stiffness()
        reach, own = xp.abs(gradients[: -2 * r]) @ size, xp.abs(basis.multipliers[: -2 * r])
        is_stiff = xp.abs(stiffness) * precision.kink**0.5 * reach**2 > own * reach + around.variation[0]
        is_on_a_kink = active_set.by_row(model, is_stiff.astype(size.dtype), objective=0) != 0
    return Degeneracy(basis, end.held, end.tight, gradients, is_weak, is_steep, is_on_a_kink, end.flat, inset), units


def _is_on_a_tie(around: Surroundings, x: Array, weights: Array, free: Array) -> Array:
    """Whether a free real lies exactly on a kink that is not rounded off, where its slope is that of neither side."""
    model, size, nudges = around.model, around.size, corners.nudges(x)
    way = xp.pad(free * size * corners.irregular(len(size), x), (0, model.space.discretes))
    points = xp.clip(x[:, None] + way[:, None] * nudges, model.space.lower[:, None], model.space.upper[:, None])
    each = xp.broadcast_to(weights[:, None], (len(weights), len(nudges)))
    jacobian = model.derivatives(points, each, xp.full(len(nudges), around.smoothing)).jacobian[..., : len(size)]
    slopes = weights @ xp.where(weights[:, None] != 0, jacobian, 0) * size
    least = precision_of(x).kink ** 0.5 * (xp.abs(weights) @ around.effects)
    return xp.any(free & corners.is_a_mean(slopes, least))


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
