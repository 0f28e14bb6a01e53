"""Which entries of the data have no derivative to give, where the optimum is not a smooth function of them.

The linear system of the optimality conditions holds some *margins* at 0 or ignores them: the slack of a tight limit,
or a multiplier that is 0. If an entry moves all margins the same way, the system is right on one side. If it moves
them different ways, it is right on neither. The system is symmetric, so the margin's gradient in all of the data is
one mixed derivative of the Lagrangian, along a `Probe`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda.core.arrays import xp
from jaxeda.model.differentiation import GRADIENTS
from jaxeda.model.flat_jaxpr import nested
from jaxeda.model.model import Model
from jaxeda.model.traced import TracedFunctions

_TIES = frozenset(("max", "min", "reduce_max", "reduce_min", "clamp", "cummax", "cummin"))


class Probe(NamedTuple):
    move: Array  # Of the point.
    weights: Array  # The change in those of the rows.
    shift: Array  # Of the rounded kinks.
    is_strict: Array  # Whether the margin may move neither way.
    of_objective: Array  # Whether it decides the objective's derivative too, and not only the point's.
    least: Array  # A change in the margin, as an entry doubles, that counts as none.


class Doubts(NamedTuple):
    """For each leaf of the data, the entries with respect to which a derivative is not known."""

    point: Any
    objective: Any

    def joined(self, both: Any) -> "Doubts":
        return Doubts(*(jax.tree.map(jnp.logical_or, own, both) for own in self))


def irregular(count: int, like: Array) -> Any:
    """Numbers between 1 and 2, no simple sum of which cancels."""
    return (1.5 + 0.5 * np.cos(1.0 + np.arange(count, dtype=float) ** 2)).astype(like.dtype)


def doubts(
    model: Model,
    rows: Callable[[Any, Array, Array], Array],
    data: Any,
    at: tuple[Array, Array],
    wanted: Array,
    probe: Callable[[Array], Probe],
) -> Doubts:
    """`rows` takes the data, the point and the kinks' shift. `at` has the point and the rows' weights, and `probe` is
    called with the number of each entry of `wanted` that is set."""
    data, (x, weights) = lax.stop_gradient((data, at))
    cancelled, eps = 1e-7 if x.dtype == np.float64 else 1e-3, np.finfo(x.dtype).eps

    def margin(data: Any, move: Array, change: Array, shift: Array) -> Array:
        values, slopes = jax.jvp(lambda x, shift: rows(data, x, shift), (x, jnp.zeros_like(shift)), (move, shift))
        return _weighted(weights, slopes) + _weighted(change, values)

    def slope_of(way: Array, shift: Array) -> Any:
        move, change = way[: len(x)], way[len(x) :]
        if model.functions.relaxable and not model.functions.has_own_rules:
            return _gradient(lambda data: margin(data, move, change, shift), data)

        def beside(step: Array) -> Any:
            point, moved = x + step * move, weights + step * change
            return _gradient(lambda data: _weighted(moved, rows(data, point, step * shift)), data)

        # A function's own rule may have no forward mode. A rounded kink is only linear well within its width.
        longest = jnp.max(jnp.abs(way) / jnp.maximum(jnp.abs(jnp.append(x, weights)), 1)) / eps**0.25
        step = 1 / jnp.where(shift != 0, jnp.maximum(longest, 100), jnp.where(longest > 0, longest, 1))
        return jax.tree.map(
            lambda ends: jnp.where(jnp.isclose(ends[0], ends[1], 100 * eps, 0), 0, ends[0] - ends[1]) / (2 * step),
            lax.map(beside, jnp.stack([step, -step])),
        )

    def probed(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        waiting, seen = carry
        own: Probe = probe(k := waiting.argmax())
        # A twin with uneven weights shows how large the terms are that may have cancelled.
        uneven = irregular(len(x) + len(weights), x)
        twins = jnp.concatenate([own.move, own.weights]) * np.stack([np.ones_like(uneven), uneven])
        slopes = lax.map(lambda way: slope_of(way, own.shift), twins)

        def ways(entry: Array, slope: Array) -> Array:
            size = jnp.abs(slope[0])
            moves = (size > cancelled * jnp.abs(slope[1])) & (size * _size_of(entry) > own.least)
            both = jnp.stack([slope[0] > 0, slope[0] < 0]) | own.is_strict
            return jnp.stack([moves & both, moves & both & own.of_objective])

        seen = jax.tree.map(lambda seen, entry, slope: seen | ways(entry, slope), seen, data, slopes)
        return waiting & (np.arange(len(waiting)) != k), seen

    none = jax.tree.map(lambda entry: jnp.zeros((2, 2, *entry.shape), bool), data)
    try:
        seen = lax.while_loop(lambda carry: jnp.any(carry[0]), probed, (wanted, none))[1]
    except (TypeError, ValueError, NotImplementedError):  # JAX has no rule for the mixed derivative.
        seen = jax.tree.map(lambda nothing: nothing | jnp.any(wanted), none)
    return Doubts(*(jax.tree.map(lambda ways, i=i: ways[i, 0] & ways[i, 1], seen) for i in range(2)))


def may_tie(model: Model, is_rounded: bool) -> bool:
    """Whether it has a maximum that is not rounded off. At a tie, JAX takes the mean of the two slopes."""
    if not isinstance(model.functions, TracedFunctions):
        return True
    flat = model.functions.flat_jaxpr
    return any(
        eqn.primitive.name in _TIES and jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating)
        for equation in flat.equations
        for eqn in nested(equation.source)
        if not is_rounded or eqn is not equation.source or flat.varying.isdisjoint(equation.operands)
    )


def nudges(like: Array) -> Any:
    """Tiny moves, as shares of a size, at which `is_a_mean` takes its slopes."""
    return (np.finfo(like.dtype).eps ** 0.75 * np.array([0, 1, -1, 8, -8])).astype(like.dtype)


def is_a_mean(slopes: Array, least: Array) -> Array:
    """Whether the slope jumps by more than `least` on both sides, so that it is that of neither."""
    near, far = xp.abs(slopes[1:3] - slopes[0]), xp.abs(slopes[3:] - slopes[0])
    return xp.all((near > least) & (near > 0.5 * far), axis=0)  # type: ignore[no-any-return]


def ties(function: Callable[[Any], Array], data: Any, like: Array) -> Any:
    """The entries of the data for which JAX's slope of `function` is the mean of two."""
    data = lax.stop_gradient(data)

    def slope(nudge: Array) -> Any:
        return _gradient(function, jax.tree.map(lambda e: e + (nudge * _size_of(e)).astype(e.dtype), data))

    try:
        slopes = lax.map(slope, nudges(like))
    except (TypeError, ValueError, NotImplementedError):  # The derivative itself will say what JAX lacks.
        return jax.tree.map(lambda entry: jnp.zeros(entry.shape, bool), data)
    changes = jax.tree.map(lambda entry, slope: slope * _size_of(entry), data, slopes)
    largest = jnp.max(jnp.stack([jnp.nanmax(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(changes)]))
    return jax.tree.map(lambda change: is_a_mean(change, np.finfo(like.dtype).eps ** 0.5 * largest), changes)


def nan_if_moved(tangent: Array) -> Array:
    """0 where `tangent` is 0, and NaN elsewhere; and the same of a cotangent.

    A product with NaN would spoil the derivatives in all other directions too. JAX takes a linear solve on trust.
    """
    return lax.custom_linear_solve(  # type: ignore[no-any-return]
        lambda v: v, tangent, lambda _, v: jnp.where(v == 0, v, np.nan), symmetric=True
    )


def _weighted(weights: Array, rows: Array) -> Array:
    return weights @ jnp.where(weights != 0, rows, 0)


def _size_of(entry: Array) -> Array:
    return jnp.where(entry == 0, 1, jnp.abs(entry))


def _gradient(function: Callable[[Any], Array], data: Any) -> Any:
    try:
        return GRADIENTS[0](function)(data)
    except ValueError:  # There is no reverse mode through a while loop.
        return GRADIENTS[1](function)(data)
