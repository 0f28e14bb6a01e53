"""Dives: split a relaxed solution on one fractional variable, and keep the other side to come back to.

Bounds here are those of the discrete variables alone, as positions on their grid.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.arrays import filled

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


class Pseudocosts(NamedTuple):
    """For each branch, a weighted sum of the rises in objective that it has caused, per unit of distance."""

    total: Array
    weight: Array


def root(lower: Array, upper: Array, x: Array) -> Node:
    zero = filled(())
    return Node(lower, upper, x, zero - jnp.inf, zero, zero - 1, zero + 1)


def empty_pool(like: Node, slots: int) -> Node:
    return Node(*(filled((slots, *part.shape)) for part in like))._replace(bound=filled(slots, np.inf))


def learned(costs: Pseudocosts, node: Node, objective: Array) -> Pseudocosts:
    """The pseudocosts after `node` was solved to `objective`. Old lessons fade, since a cutoff may have ended them."""
    rise = jnp.maximum(objective - node.bound, 0) / node.distance
    taken = (np.arange(len(costs.total)) == node.branch) & jnp.isfinite(rise)
    return Pseudocosts(
        jnp.where(taken, 0.9 * costs.total + rise, costs.total), jnp.where(taken, 0.9 * costs.weight + 1, costs.weight)
    )


def narrowed(node: Node, position: Array, lowest: Array, highest: Array) -> Node:
    """Reduced-cost fixing: hold each variable that is already whole between `lowest` and `highest`."""
    whole = jnp.round(position)
    lower, upper = jnp.minimum(jnp.ceil(lowest - 1e-6), whole), jnp.maximum(jnp.floor(highest + 1e-6), whole)
    settled = jnp.abs(position - whole) <= _WHOLE
    return node._replace(lower=jnp.where(settled, lower, node.lower), upper=jnp.where(settled, upper, node.upper))


def split(node: Node, position: Array, guide: Array, costs: Pseudocosts, style: Array, u: Array) -> tuple[Node, Node]:
    """The child to solve next and its sibling. A whole `position` gives the leaf that fixes it, and no sibling.

    `style` is three uniform numbers that stay the same through a dive, so that dives differ in how they choose;
    `u` is (2, discretes) fresh ones. `guide` is the position of a good point, or NaN.
    """
    count, below = len(position), jnp.clip(jnp.floor(position), node.lower, node.upper - 1)
    fraction = jnp.clip(position - below, 0, 1)
    fractional = (node.lower < node.upper) & (jnp.minimum(fraction, 1 - fraction) > _WHOLE)
    usual = jnp.sum(costs.total) / jnp.maximum(jnp.sum(costs.weight), 1) + 1e-12
    down_cost, up_cost = jnp.split(
        jnp.where(costs.weight > 0, costs.total / jnp.maximum(costs.weight, 1) / usual + 0.03, 1), 2
    )
    down_cost, up_cost = down_cost * fraction, up_cost * (1 - fraction)
    # The variable that is dear both ways gives the best bounds. Rounding up the largest fraction settles a one-hot
    # group at once, and so is the quicker way to a feasible point.
    upwards = style[0] < jnp.where(jnp.isnan(guide[0]), 0.6, 0.2)
    score = jnp.where(upwards, fraction, jnp.sqrt(down_cost * up_cost)) * (1 + 0.35 * u[0])
    variable = jnp.argmax(jnp.where(fractional, score, -1))
    chosen, leaf = np.arange(count) == variable, ~jnp.any(fractional)
    guided = (style[1] < 0.2) & ~jnp.isnan(guide)

    up = jnp.where(guided, guide > position, upwards | (fraction > 0.3 + 0.4 * u[1]))[variable]

    def side(up: Array) -> Node:
        lower, upper = jnp.where(chosen & up, below + 1, node.lower), jnp.where(chosen & ~up, below, node.upper)
        branch, distance = jnp.where(leaf, -1.0, variable + count * up), jnp.abs(up - fraction[variable])
        return Node(lower, upper, node.x, node.bound, node.depth + 1, branch, distance)

    child, sibling = side(up), side(~up)
    settled = leaf | ((style[2] < 0.25) & ~fractional)
    whole = jnp.clip(jnp.round(position), node.lower, node.upper)
    child = child._replace(lower=jnp.where(settled, whole, child.lower), upper=jnp.where(settled, whole, child.upper))
    return child, sibling._replace(bound=jnp.where(leaf, jnp.inf, sibling.bound))


def pushed(pool: Node, node: Node, where: Array) -> Node:
    """`pool` with `node` in an empty slot, or else in place of the least promising node."""
    slot = (np.arange(len(pool.bound)) == jnp.argmax(pool.bound)) & where & (node.bound < jnp.inf)
    return Node(*(jnp.where(slot.reshape(-1, *[1] * new.ndim), new, old) for new, old in zip(node, pool, strict=True)))


def popped(pool: Node, cutoff: Array, deepest: Array, where: Array) -> tuple[Node, Node]:
    """The deepest node or the most promising, and the pool without it. Its bound is not below `cutoff` if none is."""
    slot = jnp.argmin(jnp.where(pool.bound < cutoff, jnp.where(deepest, -pool.depth, pool.bound), jnp.inf))
    taken = (np.arange(len(pool.bound)) == slot) & where
    return Node(*(part[slot] for part in pool)), pool._replace(bound=jnp.where(taken, jnp.inf, pool.bound))
