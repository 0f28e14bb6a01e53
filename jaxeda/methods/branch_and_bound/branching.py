"""Dives: split a relaxed solution on one fractional variable, and keep the other side to come back to.

Bounds here are those of the discrete variables alone, as positions on their grid. Each lane is a column.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxeda.core.arrays import filled, for_each_lane, maybe, stored, xp
from jaxeda.methods.branch_and_bound import tuning

_WHOLE = 1e-3  # A position this near a whole number counts as one.


class Node(NamedTuple):
    """A subproblem: its bounds, a start, and its parent's objective."""

    lower: Array
    upper: Array
    x: Array
    bound: Array
    depth: Array
    branch: Array  # The variable that made this node, counted again after the last one for an upward branch.
    distance: Array  # How far the branch moved that variable.


class Pool(NamedTuple):
    """Nodes that wait, with the slot on the first axis. A node's parts share one array, which takes fewer kernels."""

    nodes: Array
    bounds: Array  # Infinity in an empty slot.


class Pseudocosts(NamedTuple):
    """For each branch, a weighted sum of the rises in objective that it has caused, per unit of distance."""

    total: Array
    weight: Array


def root(lower: Array, upper: Array, x: Array) -> Node:
    zero = filled(x.shape[1])
    return Node(lower, upper, x, zero - np.inf, zero, zero - 1, zero + 1)


def empty_pool(like: Node, slots: int) -> Pool:
    rows, lanes = 2 * len(like.lower) + len(like.x) + len(like[3:]), len(like.bound)
    return Pool(filled((slots, rows, lanes)), filled((slots, lanes), np.inf))


def _packed(node: Node) -> Array:
    return xp.concatenate([*node[:3], *(part[None] for part in node[3:])])


def unpacked(packed: Array, like: Node) -> Node:
    d, n = len(like.lower), len(like.x)
    return Node(packed[:d], packed[d : 2 * d], packed[2 * d : 2 * d + n], *packed[2 * d + n :])


def update_pseudocosts(costs: Pseudocosts, node: Node, objective: Array) -> Pseudocosts:
    """The pseudocosts after `node` was solved to `objective`."""
    rise = xp.maximum(objective - node.bound, 0.0) / node.distance
    taken = (_numbers(costs.total) == node.branch) & xp.isfinite(rise)
    return Pseudocosts(
        *(xp.where(taken, tuning.COST_MEMORY * old + new, old) for old, new in zip(costs, (rise, 1), strict=True))
    )


def fix_by_reduced_costs(node: Node, position: Array, lowest: Array, highest: Array) -> Node:
    """Reduced-cost fixing: hold each variable that is already whole between `lowest` and `highest`."""
    whole = xp.round(position)
    lower, upper = xp.minimum(xp.ceil(lowest - 1e-6), whole), xp.maximum(xp.floor(highest + 1e-6), whole)
    settled = xp.abs(position - whole) <= _WHOLE
    return node._replace(lower=xp.where(settled, lower, node.lower), upper=xp.where(settled, upper, node.upper))


def split(node: Node, position: Array, costs: Pseudocosts, greedy: Array, noise: Array) -> tuple[Node, Node]:
    """The child to solve next and its sibling. A whole `position` gives the leaf that fixes it, and no sibling.

    A variable that costs much both ways gives the best bounds. A `greedy` lane rounds up its largest fraction instead,
    which settles a one-hot group at once. `noise` raises each score by that share of it.
    """
    count, below = len(position), xp.clip(xp.floor(position), node.lower, node.upper - 1)
    fraction = xp.clip(position - below, 0.0, 1.0)
    fractional = (node.lower < node.upper) & (xp.minimum(fraction, 1 - fraction) > _WHOLE)
    score = xp.where(greedy, fraction, _pseudocost_scores(costs, fraction)) * (1 + noise)
    variable = xp.where(fractional, score, -1.0).argmax(axis=0)
    chosen, leaf = _numbers(position) == variable, ~xp.any(fractional, axis=0)
    moved = for_each_lane(fraction, variable)

    def side(up: Array) -> Node:
        lower, upper = xp.where(chosen & up, below + 1, node.lower), xp.where(chosen & ~up, below, node.upper)
        branch = xp.where(leaf, -1, variable + count * up).astype(position.dtype)
        return Node(lower, upper, node.x, node.bound, node.depth + 1, branch, xp.abs(up - moved))

    up = greedy | (moved > 0.5)
    child, sibling, whole = side(up), side(~up), xp.clip(xp.round(position), node.lower, node.upper)
    child = child._replace(lower=xp.where(leaf, whole, child.lower), upper=xp.where(leaf, whole, child.upper))
    return child, sibling._replace(bound=xp.where(leaf, np.inf, sibling.bound))


def _pseudocost_scores(costs: Pseudocosts, fraction: Array) -> Array:
    """The geometric mean of what each variable's two branches are expected to cost."""
    usual = xp.sum(costs.total, axis=0) / xp.maximum(xp.sum(costs.weight, axis=0), 1.0) + 1e-12
    each = xp.where(costs.weight > 0, costs.total / xp.maximum(costs.weight, 1.0) / usual + tuning.LEAST_COST, 1.0)
    return xp.sqrt(each[: len(fraction)] * fraction * each[len(fraction) :] * (1 - fraction))


def push(pool: Pool, node: Node, where: Array) -> Pool:
    """`pool` with `node` in an empty slot, or else in place of the least promising node."""
    slot = stored((_numbers(pool.bounds) == pool.bounds.argmax(axis=0)) & (where & (node.bound < np.inf)))
    if not maybe(slot):
        return pool
    return Pool(xp.where(slot[:, None], stored(_packed(node)), pool.nodes), xp.where(slot, node.bound, pool.bounds))


def pop(pool: Pool, like: Node, cutoff: Array, where: Array) -> tuple[Node, Pool]:
    """The deepest node that may still beat `cutoff`, and the pool without it. With none, its bound is infinite."""
    depths = pool.nodes[:, Node._fields.index("depth") - len(Node._fields)]
    place = stored(xp.where(pool.bounds < cutoff, depths, -1.0).argmax(axis=0))
    node, slot = unpacked(stored(for_each_lane(pool.nodes, place)), like), _numbers(pool.bounds) == place
    bound = stored(xp.min(xp.where(slot, pool.bounds, np.inf), axis=0))
    return node._replace(bound=bound), pool._replace(bounds=xp.where(slot & where, np.inf, pool.bounds))


def _numbers(array: Array) -> Array:
    """0, 1, ... down a column as long as `array`."""
    return np.arange(len(array))[:, None]  # type: ignore[return-value]
