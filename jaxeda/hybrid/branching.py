"""Dives: split a relaxed solution on one fractional variable, and keep the other side to come back to.

Bounds here are those of the discrete variables alone, as positions on their grid. Each lane is a column.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxeda.arrays import filled, for_each_lane, maybe, xp
from jaxeda.hybrid import tuning

_WHOLE = 1e-3  # A position this near a whole number counts as one.


class Node(NamedTuple):
    """A subproblem: its bounds, a start, and its parent's objective. In a pool each has a leading axis."""

    lower: Array
    upper: Array
    x: Array
    bound: Array  # Infinity in an empty slot.
    depth: Array
    branch: Array  # The variable that made this node, counted again after the last one for an upward branch.
    distance: Array  # How far the branch moved that variable.


class Habits(NamedTuple):
    """They stay the same through a job, so that dives differ in how they choose."""

    haste: Array  # Uniform. Below a threshold, the job rounds up its largest fraction, to be feasible soon.
    follows_centre: Array  # It branches towards the lane's best point.
    settles: Array  # It fixes every variable that is already whole.
    depth_first: Array  # It goes back to the deepest waiting node, and not to the most promising.
    cautious: Array  # It keeps to the piece of a discontinuous model in which it starts.


class Pseudocosts(NamedTuple):
    """For each branch, a weighted sum of the rises in objective that it has caused, per unit of distance."""

    total: Array
    weight: Array


def habits(u: Array) -> Habits:
    """From five uniform numbers."""
    shares = tuning.FOLLOWS_CENTRE, tuning.SETTLES, tuning.DEPTH_FIRST, tuning.CAUTIOUS
    return Habits(u[0], *(u[k] < share for k, share in enumerate(shares, 1)))


def root(lower: Array, upper: Array, x: Array) -> Node:
    zero = filled(x.shape[1])
    return Node(lower, upper, x, zero - np.inf, zero, zero - 1, zero + 1)


def empty_pool(like: Node, slots: int) -> Node:
    pool = Node(*(filled((slots, *part.shape)) for part in like))
    return pool._replace(bound=pool.bound + np.inf)


def learned(costs: Pseudocosts, node: Node, objective: Array) -> Pseudocosts:
    """The pseudocosts after `node` was solved to `objective`."""
    rise = xp.maximum(objective - node.bound, 0.0) / node.distance
    taken = (_numbers(costs.total) == node.branch) & xp.isfinite(rise)
    return Pseudocosts(
        *(xp.where(taken, tuning.COST_MEMORY * old + new, old) for old, new in zip(costs, (rise, 1), strict=True))
    )


def narrowed(node: Node, position: Array, lowest: Array, highest: Array) -> Node:
    """Reduced-cost fixing: hold each variable that is already whole between `lowest` and `highest`."""
    whole = xp.round(position)
    lower, upper = xp.minimum(xp.ceil(lowest - 1e-6), whole), xp.maximum(xp.floor(highest + 1e-6), whole)
    settled = xp.abs(position - whole) <= _WHOLE
    return node._replace(lower=xp.where(settled, lower, node.lower), upper=xp.where(settled, upper, node.upper))


def split(node: Node, position: Array, guide: Array, costs: Pseudocosts, habits: Habits, u: Array) -> tuple[Node, Node]:
    """The child to solve next and its sibling. A whole `position` gives the leaf that fixes it, and no sibling.

    `u` is (2, discretes, lanes) uniform numbers. `guide` is the position of a feasible point, or NaN.
    """
    count, below = len(position), xp.clip(xp.floor(position), node.lower, node.upper - 1)
    fraction, unguided = xp.clip(position - below, 0.0, 1.0), xp.isnan(guide[0])
    fractional = (node.lower < node.upper) & (xp.minimum(fraction, 1 - fraction) > _WHOLE)
    # The variable that is dear both ways gives the best bounds. Rounding up the largest fraction settles a one-hot
    # group at once, and so is the quicker way to a feasible point.
    hasty = habits.haste < xp.where(unguided, tuning.ROUNDS_UP_IF_INFEASIBLE, tuning.ROUNDS_UP_IF_FEASIBLE)
    score = xp.where(hasty, fraction, _dearness(costs, fraction)) * (1 + tuning.SCORE_NOISE * u[0])
    variable = xp.where(fractional, score, -1.0).argmax(axis=0)
    chosen, leaf = _numbers(position) == variable, ~xp.any(fractional, axis=0)
    nearer_up = fraction > 0.5 + tuning.ROUNDING_NOISE * (u[1] - 0.5)
    up = for_each_lane(xp.where(habits.follows_centre & ~unguided, guide > position, hasty | nearer_up), variable)
    moved = for_each_lane(fraction, variable)

    def side(up: Array) -> Node:
        lower, upper = xp.where(chosen & up, below + 1, node.lower), xp.where(chosen & ~up, below, node.upper)
        branch = xp.where(leaf, -1, variable + count * up).astype(position.dtype)
        return Node(lower, upper, node.x, node.bound, node.depth + 1, branch, xp.abs(up - moved))

    child, sibling = side(up), side(~up)
    settled = leaf | (habits.settles & ~fractional)
    whole = xp.clip(xp.round(position), node.lower, node.upper)
    child = child._replace(lower=xp.where(settled, whole, child.lower), upper=xp.where(settled, whole, child.upper))
    return child, sibling._replace(bound=xp.where(leaf, np.inf, sibling.bound))


def _dearness(costs: Pseudocosts, fraction: Array) -> Array:
    """The geometric mean of what each variable's two branches are expected to cost."""
    usual = xp.sum(costs.total, axis=0) / xp.maximum(xp.sum(costs.weight, axis=0), 1.0) + 1e-12
    each = xp.where(costs.weight > 0, costs.total / xp.maximum(costs.weight, 1.0) / usual + tuning.LEAST_COST, 1.0)
    return xp.sqrt(each[: len(fraction)] * fraction * each[len(fraction) :] * (1 - fraction))  # type: ignore[no-any-return]


def pushed(pool: Node, node: Node, where: Array) -> Node:
    """`pool` with `node` in an empty slot, or else in place of the least promising node."""
    slot = (_numbers(pool.bound) == pool.bound.argmax(axis=0)) & (where & (node.bound < np.inf))
    if not maybe(slot):
        return pool
    return Node(
        *(xp.where(slot[:, None] if new.ndim > 1 else slot, new, old) for new, old in zip(node, pool, strict=True))
    )


def popped(pool: Node, cutoff: Array, deepest: Array, where: Array) -> tuple[Node, Node]:
    """The deepest node or the most promising, and the pool without it. Its bound is not below `cutoff` if none is."""
    slot = xp.where(pool.bound < cutoff, xp.where(deepest, -pool.depth, pool.bound), np.inf).argmin(axis=0)
    taken = (_numbers(pool.bound) == slot) & where
    return Node(*(for_each_lane(part, slot) for part in pool)), pool._replace(bound=xp.where(taken, np.inf, pool.bound))


def _numbers(array: Array) -> Array:
    """0, 1, ... down a column as long as `array`."""
    return np.arange(len(array))[:, None]  # type: ignore[return-value]
