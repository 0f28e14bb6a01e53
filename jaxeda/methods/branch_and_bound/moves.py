"""The random moves of annealing: new values for one or two variables, or a rearrangement within an array.

All of a step's moves are drawn at once, since no draw depends on where a walker is. A point here has its reals, and
the positions of its discrete variables on their grid.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxeda.core.arrays import entries, pick_from, row_of, stored, xp
from jaxeda.core.random import Draws
from jaxeda.methods.branch_and_bound import tuning
from jaxeda.model.space import Space
from jaxeda.search import exchanges


class Plans(NamedTuple):
    """Each has the move on its first axis, and the walker on its last."""

    changes: Array  # For two changes x ← a x + b: both variables, both values of a, and both of b.
    sources: Array | None  # For each discrete variable, the one whose value it takes.


def values_at(space: Space, at: Array) -> Array:
    return at if space.grid.plain else xp.concatenate([at[: space.reals], space.grid.value(at[space.reals :])])


def rearranges(space: Space) -> bool:
    """Rearrangements are slow to draw. In a vector of binaries, two changes make an exchange anyway."""
    grid = space.grid
    has_structure = grid.largest_count > 2 or any(len(block.shape) > 1 for block in grid.blocks)
    has_permutation = any(block.is_permutation for block in grid.blocks)
    is_combinatorial = space.discretes >= tuning.LEAST_DISCRETES_TO_REARRANGE and (not space.reals or grid.labels > 0)
    return has_permutation or (is_combinatorial and has_structure)


def planned(space: Space, draws: Draws, length: int, count: int) -> Plans:
    u_variable, kind, u = draws.uniform(3, length, 2, count)
    # The second variable's number may be past the last, and then only one changes.
    variable = xp.floor(u_variable * (space.size / xp.asarray([[1], [tuning.SECOND_CHANGES]], u.dtype)))
    index = stored(xp.minimum(variable, space.size - 1).astype(np.int32))
    first, span, is_unordered = (stored(entries(part, index)) for part in _ranges(space))
    of_reals, of_discretes = _for_reals(first, span, kind, u), _for_discretes(first, span, is_unordered, kind, u)
    a, b = (xp.where(index < space.reals, *pair) for pair in zip(of_reals, of_discretes, strict=True))
    if not rearranges(space):
        return Plans(stored(xp.concatenate(stored([variable, a, b]), axis=1)), None)
    is_keyed = _are_in_permutations(space)
    share = max(tuning.REARRANGEMENTS * space.discretes, is_keyed.sum()) / space.size
    rearranging = stored(draws.uniform(length, 1, count) < share)
    sources = exchanges.sources(space, draws, length * count).reshape(-1, length, count).transpose(1, 0, 2)
    sources = xp.where(rearranging, sources, np.arange(space.discretes, dtype=np.int32)[:, None])
    variable = xp.where(rearranging | entries(xp.asarray(is_keyed), index), -1, variable)
    return Plans(*stored((xp.concatenate(stored([variable, a, b]), axis=1), sources)))


def made(space: Space, at: Array, plans: Plans, k: Array, bounds: tuple[Array, Array]) -> Array:
    """The points after their move number `k`, within the `bounds` that `bounds_of` gives."""
    r, plan, number = space.reals, stored(row_of(plans.changes, k)), np.arange(space.size, dtype=at.dtype)[:, None]
    if plans.sources is not None:
        at = stored(xp.concatenate([at[:r], pick_from(at[r:].T, row_of(plans.sources, k).T).T]))
    second = xp.where(number == plan[1], plan[3] * at + plan[5], at)
    return stored(xp.clip(xp.where(number == plan[0], plan[2] * at + plan[4], second), *bounds))


def bounds_of(space: Space) -> tuple[Array, Array]:
    r = space.reals
    lower, upper = (
        xp.concatenate([end[:r, None], xp.round(space.grid.position(end[r:, None]))])
        for end in (space.lower, space.upper)
    )
    return stored((lower, upper))


def _ranges(space: Space) -> tuple[Array, Array, Array]:
    """For each variable: where its window begins, how wide that is, and whether its values have no order."""
    r, grid = space.reals, space.grid
    return (
        xp.concatenate([space.low[:r], grid.first]),
        xp.concatenate([space.high[:r] - space.low[:r], grid.count - 1]),
        xp.concatenate([np.zeros(r, bool), grid.unordered]),
    )


def _for_reals(first: Array, span: Array, kind: Array, u: Array) -> tuple[Array, Array]:
    """Any point of the window, or a step of any size."""
    is_step, step = kind >= tuning.TO_ANYWHERE, tuning.LONGEST_STEP * (2 * u - 1) ** 3
    return is_step.astype(u.dtype), xp.where(is_step, span * step, first + span * u)


def _for_discretes(first: Array, span: Array, is_unordered: Array, kind: Array, u: Array) -> tuple[Array, Array]:
    """The other value of two, or else the next value up or down, or any."""
    is_step = ~is_unordered & (kind < exchanges.CHANGES_BY_ONE)
    b = xp.where(is_step, xp.sign(u - 0.5), first + xp.floor(u * (span + 1)))
    return xp.where(span == 1, -1, is_step.astype(u.dtype)), xp.where(span == 1, 2 * first + 1, b)


def _are_in_permutations(space: Space) -> np.ndarray:
    found = np.zeros(space.size, bool)
    for block in space.grid.blocks:
        found[space.reals :][block.entries] = block.is_permutation
    return found
