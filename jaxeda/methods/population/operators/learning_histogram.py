"""The learning-based histograms for discrete variables (sections 2.2 and 3.1 of the paper)."""

import jax
import numpy as np
from jax import Array, lax

from jaxeda.core.arrays import filled, pick_from, stored, xp
from jaxeda.model.space import Grid

MOST_VALUES = 1024
# Comparing with each of this many values is quicker than a scatter, and than bisection.
_MOST_TO_COUNT, _MOST_TO_COMPARE = 128, 32


def sample_mixture(parents: Array, other: Array, rate: Array, u: Array) -> Array:
    """Sample (1 − γ) Q + γ count/N, given draws `other` from Q and γ as `rate`. With a uniform Q this is equation 19.

    No table is needed: with probability γ, copy the value of a random parent.
    """
    count = parents.shape[1]
    index = xp.minimum(u * (count / xp.maximum(rate, 1e-30)), count - 1).astype(np.int32)
    return xp.where(u < rate, pick_from(parents, stored(index)), other)


def _tabled(grid: Grid) -> bool:
    return grid.largest_count <= MOST_VALUES


def uniform_memory(grid: Grid) -> Array:
    """The histogram that equation 12 starts from.

    It is a table of probabilities, (variables, values). When a variable has more than `MOST_VALUES` values, it is
    instead a pool of that many independent draws from the histogram, in which infinity stands for a uniform draw.
    Each sample from the pool has exactly the table's distribution, at a cost that does not grow with the range.
    """
    count = grid.count[:, None]
    if _tabled(grid):
        return (np.arange(grid.largest_count) < count) / count
    return filled((len(count), MOST_VALUES), np.inf)


def learn(memory: Array, grid: Grid, parents: Array, rate: Array, u: Array) -> Array:
    """Equation 12: P ← (1 − γ) P + γ count/N. `u` has the shape of `memory`."""
    if not _tabled(grid):
        return sample_mixture(parents, memory, rate, u)
    index = (xp.round(grid.position(parents)) - grid.first[:, None]).astype(np.int32)
    share = rate / parents.shape[1]
    if grid.largest_count <= _MOST_TO_COUNT and parents.shape[1] < 2**16:
        return (1 - rate) * memory + share * _counts(index, grid.largest_count)
    return jax.vmap(lambda row, at: row.at[at].add(share))((1 - rate) * memory, index)


def _counts(index: Array, values: int) -> Array:
    """How often each row of `index` holds each value. Whole vectors of 16-bit numbers compare soonest."""
    padded = xp.pad(index, ((0, 0), (0, -index.shape[1] % 16)), constant_values=values).astype(np.uint16)
    return stored(xp.sum(stored(padded)[:, None] == lax.iota(np.uint16, values)[:, None], axis=2, dtype=np.uint16))


def _running_sums(rows: Array) -> Array:
    """`cumsum` along the rows, in a few vector passes that each reach four times as far back."""
    count, reach = rows.shape[1], 1
    while reach < count:
        shifts = range(reach, min(4 * reach, count), reach)
        rows, reach = stored(sum((xp.pad(rows[:, :-by], ((0, 0), (by, 0))) for by in shifts), rows)), 4 * reach
    return rows


def _positions(rows: Array, values: Array) -> Array:
    """`searchsorted` from the right, in each sorted row, for values below its last.

    Comparisons with evenly spaced entries fill the SIMD registers, and bisection does the rest.
    """
    count, values = rows.shape[1], stored(values)
    stride = 1 << ((count - 1) // _MOST_TO_COMPARE).bit_length()
    are_below = [rows[:, end - 1 : end] <= values for end in range(stride, count, stride)]
    index = sum((np.int32(stride) * is_below for is_below in are_below), xp.zeros(values.shape, np.int32))
    while stride := stride // 2:
        index = stored(index)
        index += np.int32(stride) * (pick_from(rows, xp.minimum(index + (stride - 1), count - 1)) <= values)
    return stored(index)


def sample_memory(memory: Array, grid: Grid, u_pick: Array, u_value: Array) -> Array:
    """Draw values from a histogram of `uniform_memory`'s kind."""
    if not _tabled(grid):
        drawn = pick_from(memory, (u_pick * MOST_VALUES).astype(np.int32))
        return xp.where(xp.isinf(drawn), grid.uniform(u_value), drawn)
    cumulative = _running_sums(memory)
    index = _positions(cumulative, u_pick * cumulative[:, -1:])
    return grid.value(grid.first[:, None] + xp.minimum(index, grid.count[:, None] - 1))
