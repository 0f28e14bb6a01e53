"""The optimality conditions at an answer, as in `sensitivity`, but with memory that is linear in the model's size.

The unknowns are the reals and then the multipliers. Newton's method solves for them by MINRES, whose products with the
KKT matrix are derivatives of the Lagrangian's gradient. Kinks are not rounded off, so on one the conditions fail.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda.core.random import Draws
from jaxeda.model.model import Model
from jaxeda.nlp import augmented_lagrangian, corners, sensitivity
from jaxeda.nlp.active_set import precision_of
from jaxeda.nlp.corners import Probe
from jaxeda.nlp.minres import minres
from jaxeda.nlp.sensitivity import Changes, Conditions

_MOST_NEWTON_STEPS, _MOST_ITERATIONS, _PROBES = 20, 20_000, 4
_BALANCINGS, _REFINEMENTS = 4, 3


class _Iterate(NamedTuple):
    unknowns: Array
    is_live: Array  # The reals that are free, and the constraints that are active.
    units: Array
    slope: Array  # Of the objective alone.
    calm: Array  # Steps in a row that have changed next to nothing. Only the second has seen where the first led.
    number: Array


class _Degeneracy(NamedTuple):
    """Each is over the unknowns."""

    null: Array  # A direction in which the conditions leave them undecided, or 0.
    is_weak: Array  # The bounds and the inequalities that are tight and cost nothing.


def residual(model: Model, x: Array, unknowns: Array) -> Array:
    """The gradient of the Lagrangian in the unknowns, at the discrete values of `x`."""
    r = model.space.reals

    def lagrangian(reals: Array) -> tuple[Array, Array]:
        rows = model.functions.rows_at(model.data, jnp.concatenate([reals, x[r:]]))
        return rows[0] + unknowns[r:] @ jnp.where(rows[1:] == -np.inf, 0, rows[1:]), rows

    _, gradient, rows = model.functions.value_and_gradient(lagrangian, unknowns[:r])
    return jnp.concatenate([gradient, rows[1:]])


def _linearised(model: Model, x: Array, unknowns: Array, units: Array) -> tuple[Array, Callable[[Array], Array]]:
    """The residual, and the product with the KKT matrix. Differences serve Newton's method if there is no Hessian."""
    if model.functions.relaxable:
        return jax.linearize(lambda unknowns: residual(model, x, unknowns), unknowns)  # type: ignore[no-any-return]

    def times(direction: Array) -> Array:
        longest = jnp.max(jnp.abs(direction / units))
        length = np.finfo(x.dtype).eps ** (1 / 3) / jnp.where(longest > 0, longest, 1)
        ends = lax.map(lambda way: residual(model, x, unknowns + way * direction), jnp.stack([length, -length]))
        return (ends[0] - ends[1]) / (2 * length)

    return residual(model, x, unknowns), times


def conditions(model: Model, x: Array) -> Conditions:
    """Near `x`, in a model that has reals. Its `active` marks the live unknowns, and `units` scales them."""
    r, space, precision = model.space.reals, model.space, precision_of(x)
    size, lower, upper = sensitivity.size_of(model, x), space.lower[:r], space.upper[:r]
    noise = _noise(r)
    length = np.finfo(x.dtype).eps ** (1 / 3)
    beside = jnp.clip(x[:r] + length * size * jnp.concatenate([0 * noise[:1], noise]), lower, upper)
    rows = model.rows(jnp.concatenate([beside, jnp.tile(x[r:], (len(beside), 1))], axis=1).T)
    slopes = jnp.nan_to_num(jnp.nanstd(rows[:, 1:], axis=1, ddof=1)) / length
    is_equality, tolerances = augmented_lagrangian.is_equality(model), augmented_lagrangian.tolerances(model)
    lengths = jnp.where(slopes[1:] > 0, slopes[1:], 1)
    slack = tolerances + precision.near * lengths
    reals = jnp.where(
        x[:r] - lower <= precision.near * size, lower, jnp.where(upper - x[:r] <= precision.near * size, upper, x[:r])
    )
    is_live = jnp.concatenate(
        [(lower < reals) & (reals < upper), (is_equality | (rows[1:, 0] >= -slack)) & (slopes[1:] > 0)]
    )
    is_real = np.arange(len(is_live)) < r

    exact = 10 * precision.loose * jnp.minimum(size, jnp.maximum(jnp.abs(reals), 1))  # A move that is as good as none.

    def iterated(at: _Iterate) -> _Iterate:
        values, times = _linearised(model, x, at.unknowns, jnp.concatenate([size, at.units[r:]]))
        is_live, is_first = at.is_live, at.number == 0
        (units, is_touched), slope = _balanced(times, at.units, is_live), jnp.where(is_first, values[:r], at.slope)

        def matrix(v: Array) -> Array:  # The first step is damped, so that it finds the multipliers by least squares.
            return _scaled(times, units, is_live)(v) + (is_first & is_real) * 1e3 * v

        right = jnp.where(is_live & is_touched, -units * values, 0)
        step = units * minres(matrix, right, 1e2 * np.finfo(x.dtype).eps ** 0.8, _most_iterations(right))
        moved = at.unknowns + jnp.where(is_first & is_real, 0, step)
        new_reals, multipliers = jnp.clip(moved[:r], lower, upper), moved[r:]

        # Each real is judged in its own units, since a stiff one would hide the others in any norm.
        is_still = jnp.where(
            is_touched[:r], jnp.maximum(jnp.abs(step), jnp.abs(units * right))[:r] <= exact, values[:r] == 0
        )
        is_broken = ~(jnp.where(is_equality | is_live[r:], jnp.abs(values[r:]), values[r:]) <= slack)
        is_steady = jnp.abs(step[r:]) <= precision.steady * jnp.abs(multipliers) + units[r:] * jnp.min(
            exact / units[:r]
        )
        is_small = ~is_first & jnp.all(is_still | ~is_live[:r]) & ~jnp.any(is_live[r:] & (is_broken | ~is_steady))
        is_held = jnp.where(new_reals == lower, values[:r], -values[:r]) >= -precision.sign * jnp.abs(slope)
        is_free = jnp.where(is_live[:r], new_reals == moved[:r], is_small & (lower < upper) & ~is_held)
        is_active = jnp.where(is_live[r:], is_equality | (multipliers >= 0), is_broken)
        unknowns, now_live = jnp.append(new_reals, jnp.where(is_active, multipliers, 0)), jnp.append(is_free, is_active)
        calm = jnp.where(is_small & jnp.all(now_live == is_live), at.calm + 1, 0)
        return _Iterate(unknowns, now_live, units, slope, calm, at.number + 1)

    unit = jnp.sqrt(jnp.where(slopes[0] > 0, slopes[0] / r**0.5, 1))
    unknowns, units = jnp.append(reals, 0 * lengths), jnp.append(size / unit, unit / lengths)
    first = _Iterate(unknowns, is_live, units, 0 * reals, jnp.zeros((), int), jnp.zeros((), int))
    end = lax.while_loop(
        lambda at: (at.calm < 2) & (at.number < _MOST_NEWTON_STEPS) & jnp.all(jnp.isfinite(at.unknowns)),
        iterated,
        first,
    )
    point, weights = (
        jnp.concatenate([end.unknowns[:r], x[r:]]),
        jnp.concatenate([np.ones(1, x.dtype), end.unknowns[r:]]),
    )
    # Derivatives do not see a jump that Newton's method has crossed.
    values, times = _linearised(model, x, end.unknowns, jnp.concatenate([size, end.units[r:]]))
    rise = model.functions.rows_at(model.data, point)[0] - rows[0, 0]
    allowed = (
        jnp.abs(weights[1:]) @ slack + precision.near * slopes[0] + 100 * np.finfo(x.dtype).eps * jnp.abs(rows[0, 0])
    )
    hold = (end.calm == 2) & (rise <= allowed)
    is_inside = jnp.minimum(point[:r] - lower, upper - point[:r]) > precision.tight * size
    is_tight = end.is_live[r:] | ((values[r:] >= -10 * precision.tight * lengths) & (slopes[1:] > 0))
    if corners.may_tie(model, is_rounded=False):
        way = jnp.pad(is_inside * size * noise[0], (0, len(lengths)))
        forces = lax.map(lambda nudge: residual(model, x, end.unknowns + nudge * way)[:r], corners.nudges(x))
        hold &= ~jnp.any(is_inside & corners.is_a_mean(forces * size, precision.kink**0.5 * unit**2))
    null = _null(times, end.units, jnp.append(is_inside, is_tight), r, model.functions.relaxable)
    forces = jnp.abs(jnp.append(values[:r] * size, weights[1:] * lengths))
    costs_nothing = forces <= precision.sign * jnp.append(jnp.abs(end.slope) * size + unit**2, unit**2 + 0 * lengths)
    is_weak = costs_nothing & jnp.append(~is_inside & (lower < upper), is_tight & ~is_equality & (null[r:] == 0))
    # No valid multiplier of an inequality is below 0, so 0 is the gain from loosening it.
    is_unknown = jnp.append(False, (null[r:] != 0) & (is_equality | ~costs_nothing[r:]))
    nothing, found = jnp.zeros(0), _Degeneracy(null, is_weak)
    return Conditions(point, weights, is_unknown, hold, hold, end.is_live, size, nothing, nothing, end.units, found)


def _null(times: Callable[[Array], Array], units: Array, is_live: Array, reals: int, is_exact: bool) -> Array:
    """A random vector in the null space of the KKT matrix: flat directions, and sums of constraints that cancel.

    It is what MINRES fails to recover of a vector from its product.
    """
    matrix, eps = _scaled(times, units, is_live), np.finfo(units.dtype).eps
    start = jnp.where(is_live, 1.5 + _noise(len(units))[1] / 2, 0) * jnp.sign(_noise(len(units))[2])
    tolerance = 10 * eps ** (0.8 if is_exact else 0.5)  # Products by differences have fewer digits.
    left = start - minres(matrix, matrix(start), tolerance, _most_iterations(start))
    left = jnp.where(jnp.abs(left) > 2 * tolerance**0.5, left, 0)
    # In a badly conditioned model it also fails in directions that have a little curvature.
    is_real = np.arange(len(units)) < reals
    move = jnp.where(is_real, left, 0)
    is_flat = jnp.linalg.norm(matrix(move)) <= eps**0.35 * jnp.linalg.norm(move)
    return units * jnp.where(is_real & ~is_flat, 0, left)


def tidied(model: Model, where: Conditions, answer: Array) -> Array:
    return where.x


def followed(model_of: Callable[[Any], Model], data: Any, moves: Any, where: Conditions) -> Changes:
    """As `data` makes these `moves`."""
    model = model_of(data)
    r, x, is_live, units = model.space.reals, where.x, where.active, where.units
    unknowns = jnp.concatenate([x[:r], where.weights[1:]])
    rows = jax.jvp(lambda data: model.functions.rows_at(model_of(data).data, x), (data,), (moves,))[1]
    of_objective = where.weights @ jnp.where(jnp.append(True, is_live[r:]), rows, 0)
    doubts = _doubts(model_of, *lax.stop_gradient((data, where)))
    is_vague = jnp.pad(where.is_unknown, (len(x), 0))
    if not model.functions.relaxable:
        of_x, of_weights = (jnp.full(len(part), np.nan, x.dtype) * of_objective for part in (x, rows))
        return Changes(of_x, of_weights, of_objective, doubts, is_vague)
    times = _linearised(model, x, unknowns, units)[1]
    # A real that touches nothing stays where it is.
    is_real = np.arange(len(units)) < r
    is_live &= ~is_real | (lax.stop_gradient(_scaled(times, units, is_live)(2 + _noise(len(units))[0])) != 0)
    pull = jax.jvp(lambda data: residual(model_of(data), x, unknowns), (data,), (moves,))[1]

    def solved(matrix: Callable[[Array], Array], right: Array) -> Array:
        """NaN unless refining it has ceased to change any part, which a small norm of the residual does not show."""

        def refined(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            left = right - matrix(carry[0])
            left = jnp.where(jnp.abs(left) > 4 * eps * jnp.abs(right), left, 0)
            change = minres(matrix, left, 10 * eps**0.8, _most_iterations(right))
            # In a singular system the last of the residual is beyond reach, and chasing it only does harm.
            change = jnp.where(jnp.linalg.norm(left - matrix(change)) <= 0.1 * jnp.linalg.norm(left), change, 0)
            return carry[0] + change, change

        eps, loose, weights = np.finfo(x.dtype).eps, precision_of(x).loose, units[:r] / where.size
        found, change = lax.fori_loop(0, _REFINEMENTS, refined, (0 * right, 0 * right))
        floor = jnp.max(jnp.abs(found[:r]) * weights) + eps**0.5 * jnp.min(weights) * jnp.max(jnp.abs(found))
        is_right = jnp.all(jnp.abs(change[:r]) * weights <= 10 * loose * floor)
        is_right &= jnp.linalg.norm(matrix(found) - right) <= loose * jnp.linalg.norm(right)
        return jnp.where(is_right, found, np.nan)

    right = jnp.where(is_live, -units * pull, 0)
    move = jnp.where(
        is_live, units * lax.custom_linear_solve(_scaled(times, units, is_live), right, solved, symmetric=True), 0
    )
    of_x, of_weights = jnp.pad(move[:r], (0, model.space.discretes)), jnp.pad(move[r:], (1, 0))
    return Changes(of_x, of_weights, of_objective, doubts, is_vague)


def _doubts(model_of: Callable[[Any], Model], data: Any, where: Conditions) -> corners.Doubts:
    """One probe is the null vector. The other is a random sum of the margins of the limits that cost nothing, which
    an entry must leave alone if there are several."""
    model, x, units, is_live, (null, is_weak) = model_of(data), where.x, where.units, where.active, where.degeneracy
    r, eps = model.space.reals, np.finfo(x.dtype).eps
    unknowns = jnp.concatenate([x[:r], where.weights[1:]])

    def probe(k: Array) -> Probe:
        way, is_a_tie = null, jnp.zeros((), bool)
        if model.functions.relaxable:
            times, own = _linearised(model, x, unknowns, units)[1], (k == 1) * is_weak * (2 + _noise(len(units))[3])
            start = jnp.where(is_live, 0, own)
            right = jnp.where(is_live, own - units * times(units * start), 0)
            found = start + minres(_scaled(times, units, is_live), right, 10 * eps**0.8, _most_iterations(right))
            found = jnp.where(jnp.abs(found) > eps**0.4 * jnp.max(jnp.abs(found)), found, 0)
            # Curvature that does not resist their release shows a tie, at which the objective has a corner.
            move = jnp.where(np.arange(len(units)) < r, found, 0)
            is_a_tie = jnp.abs((units * move) @ times(units * move)) <= eps**0.5 * (move @ move)
            way = jnp.where(k == 0, null, units * found)
        zero = jnp.zeros((), x.dtype)
        move, change = jnp.pad(way[:r], (0, model.space.discretes)), jnp.pad(way[r:], (1, 0))
        return Probe(move, change, zero, jnp.ones((), bool), (k == 0) | is_a_tie, zero)

    def rows(data: Any, x: Array, _: Any = None) -> Array:
        return model.functions.rows_at(model_of(data).data, x)

    def lagrangian(data: Any) -> Array:
        return where.weights @ jnp.where(where.weights != 0, rows(data, x), 0)

    wanted = jnp.stack([jnp.any(null != 0), (jnp.sum(is_weak) > 1) & model.functions.relaxable]) & where.hold
    doubts = corners.doubts(model, rows, data, (x, where.weights), wanted, probe)
    return doubts.joined(corners.ties(lagrangian, data, x)) if corners.may_tie(model, is_rounded=False) else doubts


def _noise(size: int) -> Array:
    """A few fixed random directions, as rows."""
    return 2 * Draws(jnp.arange(1, 3, dtype=np.uint32)).uniform(_PROBES, size) - 1


def _balanced(times: Callable[[Array], Array], units: Array, is_live: Array) -> tuple[Array, Array]:
    """Units in which the matrix's rows are about equally long, by Ruiz's method; and which rows are not 0."""

    def once(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        lengths = jnp.max(jnp.abs(lax.map(_scaled(times, carry[0], is_live), _noise(len(units)))), axis=0)
        return carry[0] / jnp.sqrt(jnp.where(lengths > 0, lengths, 1)), lengths != 0

    return lax.fori_loop(0, _BALANCINGS, once, (units, is_live))  # type: ignore[no-any-return]


def _scaled(times: Callable[[Array], Array], units: Array, is_live: Array) -> Callable[[Array], Array]:
    return lambda v: jnp.where(is_live, units * times(jnp.where(is_live, units * v, 0)), 0)


def _most_iterations(right: Array) -> int:
    return min(100 + 20 * len(right), _MOST_ITERATIONS)
