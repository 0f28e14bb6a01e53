"""The learning-based histograms for discrete variables (sections 2.2 and 3.1 of the paper)."""

import jax
import numpy as np
from jax import Array

from jaxeda.arrays import filled, pick_from, stored, xp
from jaxeda.model.space import Grid

MOST_VALUES = 1024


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
    return jax.vmap(lambda row, at: row.at[at].add(rate / parents.shape[1]))((1 - rate) * memory, index)


def sample_memory(memory: Array, grid: Grid, u_pick: Array, u_value: Array) -> Array:
    """Draw values from a histogram of `uniform_memory`'s kind."""
    if not _tabled(grid):
        drawn = pick_from(memory, (u_pick * MOST_VALUES).astype(np.int32))
        return xp.where(xp.isinf(drawn), grid.uniform(u_value), drawn)

    def pick(cumulative: Array, u: Array) -> Array:
        return xp.searchsorted(cumulative, u * cumulative[-1], side="right", method="scan")

    index = jax.vmap(pick)(xp.cumsum(memory, axis=1), u_pick)
    return grid.value(grid.first[:, None] + xp.minimum(index, grid.count[:, None] - 1))
