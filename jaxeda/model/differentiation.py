"""Jacobian and Hessian of a model, by the best means that it allows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.core.arrays import filled, xp
from jaxeda.model.space import Space

# Reverse mode is quicker, but JAX has no rule for it through a while loop.
GRADIENTS: tuple[Callable[..., Any], ...] = (jax.grad, jax.jacfwd)
# JAX differentiates these primitives in reverse, to any order. A model of no others needs no trial, which takes long.
ELEMENTARY = frozenset(
    ("add", "sub", "mul", "div", "neg", "abs", "max", "min", "square", "integer_pow", "pow", "sqrt", "exp", "log")
    + ("sin", "cos", "tanh", "lt", "le", "gt", "ge", "select_n", "reduce_sum", "dot_general", "convert_element_type")
    + ("slice", "squeeze", "reshape", "transpose", "broadcast_in_dim", "concatenate")
)
_MOST_REALS_TO_PAIR = 8


class Derivatives(NamedTuple):
    """The rows (rows, points), their Jacobian (points, rows, n), and their weighted Hessian (points, n, n)."""

    rows: Array
    jacobian: Array
    hessian: Array


def automatic(gradient: Callable[..., Any], rows: Callable[[Array], Array], x: Array, weights: Array) -> Derivatives:
    """At one point, by a forward sweep over one of `GRADIENTS`."""

    def weighted(point: Array) -> tuple[Array, Array]:
        values = rows(point)
        return jnp.sum(weights * values), values

    def slopes(point: Array) -> tuple[tuple[Array, Array], Array]:
        slope, values = gradient(weighted, has_aux=True)(point)
        return (slope, values), values

    # One sweep gives both: the tangents of the rows, and of the gradient of their weighted sum.
    (hessian, jacobian), values = jax.jacfwd(slopes, has_aux=True)(x)
    return Derivatives(values, jacobian, hessian)


def by_differences(rows: Callable[[Array], Array], x: Array, weights: Array, space: Space) -> Derivatives:
    """Differences in the real variables, from points within the bounds.

    Each variable gets a parabola through three points. Pairs of variables get a point each while that keeps the total
    within the 2n evaluations that are charged; beyond that the Hessian is diagonal.
    """
    n, r, lower, upper = space.size, space.reals, space.lower[:, None], space.upper[:, None]
    above, below = (upper - x)[:r, None], (x - lower)[:r, None]
    size = np.finfo(x.dtype).eps ** (1 / 3) * xp.maximum(xp.abs(x[:r, None]), xp.minimum(above + below, 1))
    size = xp.minimum(size, (above + below) / 4)
    near = xp.where(above >= below, size, -size)
    far = xp.where(xp.minimum(above, below) >= size, -near, 2 * near)
    axes = np.eye(r, n, dtype=x.dtype)
    i, j = np.triu_indices(r if r <= _MOST_REALS_TO_PAIR else 0, 1)
    moves = [filled((1, *x.shape)), near * axes[..., None], far * axes[..., None]]
    values = rows(xp.clip(x + xp.concatenate([*moves, moves[1][i] + moves[1][j]]), lower, upper))
    at_near, at_far, at_pairs = xp.split(values[1:] - values[0], [r, 2 * r])
    slope = at_near / near
    half_curvature = (at_far / far - slope) / (far - near)
    mixed = xp.sum((at_pairs - at_near[i] - at_near[j]) * weights / (near[i] * near[j]), axis=1)
    terms = xp.concatenate([xp.sum(half_curvature * weights, axis=1), mixed, filled((1, x.shape[1]))])
    places = np.full((n, n), -1)
    places[np.arange(r), np.arange(r)], places[i, j] = np.arange(r), r + np.arange(len(i))
    half = terms.T[:, places]
    jacobian = xp.concatenate([slope - near * half_curvature, filled((n - r, *values.shape[1:]))])
    return Derivatives(values[0], jacobian.T, half + half.mT)
