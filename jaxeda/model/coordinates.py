"""A space in which discrete values are one unit apart: reals keep their values, and the others have grid positions.

Points here are rows, (points, variables), as linear algebra has them.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxeda.core.arrays import xp
from jaxeda.model.space import Space


class Coordinates(NamedTuple):
    """`low` and `span` give the window that sampling covers. Each discrete value has a cell of width 1 within it."""

    space: Space
    lower: Any
    upper: Any
    low: Any
    span: Any
    is_real: Any
    is_integer: Any  # Ordered and discrete. A choice of two labels counts too.
    is_label: Any
    is_key: Any  # Of a permutation.

    def valid(self, at: Any) -> Any:
        """The nearest points that the variables can take."""
        r = self.space.reals
        if np.any(self.is_key):
            at = xp.concatenate([at[:, :r], self.space.grid.canonical(at[:, r:].T).T], axis=1)
        return xp.clip(xp.where(self.is_real, at, xp.round(at)), self.lower, self.upper) + 0.0

    def uniform(self, u: Any) -> Any:
        return self.valid(self.low + u * self.span)

    def values(self, at: Any) -> Any:
        r, grid = self.space.reals, self.space.grid
        return at if grid.plain else xp.concatenate([at[:, :r], grid.value(at[:, r:].T).T], axis=1)


def positions(space: Space, x: Any) -> Any:
    """The inverse of `Coordinates.values`."""
    r = space.reals
    return xp.concatenate([x[:, :r], xp.round(space.grid.position(x[:, r:].T)).T], axis=1)


def coordinates_of(space: Space) -> Coordinates:
    is_real, is_key = np.arange(space.size) < space.reals, np.zeros(space.size, bool)
    for block in space.grid.blocks:
        is_key[space.reals :][block.entries] = block.is_permutation
    lower, upper, low, high = positions(space, xp.stack([space.lower, space.upper, space.low, space.high]))
    span = xp.where(is_real, xp.where(high > low, high - low, 1), high - low + 1)
    is_label = xp.concatenate([is_real[: space.reals] & False, space.grid.unordered]) & ~is_key & (span > 2)
    is_integer = ~is_real & ~is_key & ~is_label
    return Coordinates(
        space, lower, upper, xp.where(is_real, low, low - 0.5), span, is_real, is_integer, is_label, is_key
    )
