"""Count the values that the discrete variables can take together, and give each a number."""

from typing import Any

import numpy as np
from jax import Array

from jaxeda.core.arrays import xp
from jaxeda.model.space import Space


def choices(space: Space) -> float:
    """How many values the discrete variables can take together. `space` is in NumPy."""
    if np.any(((space.low > space.lower) | (space.high < space.upper))[space.reals :]):
        return np.inf
    with np.errstate(over="ignore"):
        return float(np.prod(space.grid.count - taken(space), dtype=float))


def taken(space: Space) -> Any:
    """For each entry of a permutation, how many values those before it have used."""
    taken = np.zeros(space.discretes, np.int32)
    for block in space.grid.blocks:
        taken[block.entries] = np.arange(block.size) * block.is_permutation
    return taken


def numbered(space: Space, numbers: Array) -> Array:
    """The discrete values with these numbers, as columns. A permutation is counted by its Lehmer code."""
    radix = space.grid.count - taken(space)
    quotients = xp.floor((numbers + 0.5) / (xp.cumprod(radix) / radix)[:, None])
    digits = list(quotients - radix[:, None] * xp.floor((quotients + 0.5) / radix[:, None]))
    for block in (block for block in space.grid.blocks if block.is_permutation):
        for i in reversed(range(block.start, block.start + block.size)):
            for later in range(i + 1, block.start + block.size):
                digits[later] = digits[later] + (digits[later] >= digits[i])
    return space.grid.value(space.grid.first[:, None] + xp.stack(digits))
