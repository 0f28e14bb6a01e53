"""The box and the grids that an algorithm searches.

Arrays have the variable on axis 0, so a population is (variables, members): the long axis is innermost, where it fills
a CPU's SIMD registers.
"""

import itertools
import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxeda.core.arrays import ranks, replaced, xp
from jaxeda.model.variables import Categorical, Discrete, Floats, Permutation, Real, Variable

WINDOW = 100.0  # A missing bound is sampled as if it lay this many times max(1, |other bound|) away.
LARGEST_INTEGER = 2.0**53
_FEW_VALUES = 2**16 - 1  # Up to here, all grids are sampled alike.


def along(per_variable: Any, x: Array) -> Array:
    """`per_variable`, shaped to broadcast over the further axes of `x`."""
    return per_variable[(slice(None), *[None] * (x.ndim - 1))]


class Block(NamedTuple):
    """An array variable among the discrete ones, or a run of single ones."""

    start: int
    shape: tuple[int, ...]
    is_permutation: bool

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def entries(self) -> slice:
        return slice(self.start, self.start + self.size)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grid:
    """The values of the discrete variables, numbered in order.

    Value k is `origin + step * k`, except for the `tabled` variables, whose values are rows of `table`.
    Numbers `first` to `first + count - 1` are the ones that sampling draws. In a `plain` grid, value k is k.
    `labels` counts the `unordered` variables.
    """

    origin: Any
    step: Any
    first: Any
    count: Any
    unordered: Any
    table: Any
    tabled: tuple[int, ...] = field(metadata={"static": True})
    largest_count: int = field(metadata={"static": True})
    plain: bool = field(metadata={"static": True})
    labels: int = field(metadata={"static": True})
    blocks: tuple[Block, ...] = field(metadata={"static": True})

    def value(self, k: Array) -> Array:
        if self.plain:
            return k
        x = along(self.origin, k) + along(self.step, k) * k
        if not self.tabled:
            return x
        rows = np.array(self.tabled)
        return replaced(x, rows, self._looked_up(k[rows]))

    def position(self, x: Array) -> Array:
        """The inverse of `value`, linear between neighbouring values."""
        if self.plain:
            return x
        k = (x - along(self.origin, x)) / along(self.step, x)
        if not self.tabled:
            return k
        rows = np.array(self.tabled)
        below = xp.sum(along(self.table[:, 1:], x) <= x[rows][..., None], axis=-1)
        start = self._looked_up(below)
        gap = self._looked_up(below + 1) - start
        between = xp.where(gap > 0, below + (x[rows] - start) / xp.where(gap > 0, gap, 1), below)
        return replaced(k, rows, xp.minimum(between, along(self.count[rows], x) - 1))

    def _looked_up(self, k: Array) -> Array:
        columns = xp.clip(k.astype(int), 0, self.table.shape[1] - 1)
        return xp.asarray(self.table)[along(np.arange(len(k)), k), columns]

    def nearest(self, x: Array) -> Array:
        return self.value(xp.round(self.position(x)))

    def canonical(self, x: Array) -> Array:
        """The same values, with the keys of each permutation made its ordering."""
        for block in self.blocks:
            x = replaced(x, block.entries, ranks(x[block.entries]).astype(x.dtype)) if block.is_permutation else x
        return x

    def uniform(self, u: Array) -> Array:
        """Turn uniform numbers in [0, 1) into values, each as likely as the next."""
        count = along(self.count, u)
        return self.value(along(self.first, u) + xp.minimum(xp.floor(u * count), count - 1))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Space:
    """Bounds `lower` and `upper`, and the finite window `low` to `high` within them that sampling covers.

    `home` is a valid point near the origin.
    """

    lower: Any
    upper: Any
    low: Any
    high: Any
    home: Any
    grid: Grid
    reals: int = field(metadata={"static": True})
    is_unbounded: bool = field(metadata={"static": True})  # Whether the window leaves anything out.

    @property
    def size(self) -> int:
        return int(self.lower.shape[0])

    @property
    def discretes(self) -> int:
        return self.size - self.reals

    def uniform(self, u: Array) -> Array:
        """Turn uniform numbers in [0, 1) into points."""
        return xp.concatenate([self.uniform_reals(u[: self.reals]), self.grid.uniform(u[self.reals :])])

    def uniform_reals(self, u: Array) -> Array:
        low, high = along(self.low[: self.reals], u), along(self.high[: self.reals], u)
        return xp.minimum(low + u * (high - low), high)

    def in_common_form(self) -> "Space":
        """For an algorithm with no table of the values, so that grids of different lengths share its program."""
        return replace(self, grid=replace(self.grid, largest_count=max(self.grid.largest_count, _FEW_VALUES)))

    def snap(self, x: Array) -> Array:
        """The nearest valid point."""
        x = xp.clip(x, along(self.lower, x), along(self.upper, x))
        return xp.concatenate([x[: self.reals], self.grid.nearest(x[self.reals :])])


def space_of(variables: list[Variable]) -> Space:
    """The space of variables that are already in flat order."""
    lower = np.concatenate([variable._range[0].ravel() for variable in variables])
    upper = np.concatenate([variable._range[1].ravel() for variable in variables])
    reals = sum(variable.size for variable in variables if isinstance(variable, Real))
    low, high = _window(lower, upper)
    whole = np.concatenate([np.full(v.size, not isinstance(v, Real | Discrete)) for v in variables])
    lower, upper, low, high = (
        np.where(whole, np.clip(bound, -LARGEST_INTEGER, LARGEST_INTEGER), bound) for bound in (lower, upper, low, high)
    )
    discretes = [variable for variable in variables if not isinstance(variable, Real) and variable.size]
    listed = np.concatenate([np.full(v.size, isinstance(v, Discrete)) for v in variables])
    home = np.where(listed, lower, np.clip(0, lower, upper))
    is_unbounded = bool(np.any((lower < low) | (high < upper)))
    return Space(lower, upper, low, high, home, _grid(discretes, low[reals:], high[reals:]), reals, is_unbounded)


def _window(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    has_lower, has_upper = lower > -1e19, upper < 1e19  # Modelling tools write 1e20 and beyond for "no bound".
    from_lower, from_upper = np.where(has_lower, lower, 0), np.where(has_upper, upper, 0)
    low = np.where(has_lower, lower, from_upper - WINDOW * np.maximum(1, np.abs(from_upper)))
    high = np.where(has_upper, upper, from_lower + WINDOW * np.maximum(1, np.abs(from_lower)))
    return np.clip(low, lower, upper), np.clip(high, lower, upper)


def _blocks(arrays: list[Variable]) -> tuple[Block, ...]:
    blocks, start = list[Block](), 0
    for is_array, group in itertools.groupby(arrays, lambda variable: bool(variable.shape)):
        run = list(group)
        kinds = [(v.shape, isinstance(v, Permutation)) for v in run] if is_array else [((len(run),), False)]
        for kind in kinds:
            blocks.append(Block(start, *kind))
            start += blocks[-1].size
    return tuple(blocks)


def _grid(arrays: list[Variable], low: Floats, high: Floats) -> Grid:
    variables = [variable for variable in arrays for _ in range(variable.size)]
    origin, step, first, count = np.zeros_like(low), np.ones_like(low), low.copy(), high - low + 1
    rows: dict[int, Floats] = {}
    for i, variable in enumerate(variables):
        if isinstance(variable, Discrete):
            values, gaps = variable.values, np.unique(np.diff(variable.values))
            first[i], count[i] = 0, len(values)
            # Only whole numbers come out of origin + step * k exactly, however the compiler rounds it.
            if len(gaps) == 1 and (values == np.round(values)).all():
                origin[i], step[i] = values[0], gaps[0]
            else:
                rows[i] = values
    table = np.zeros((len(rows), max(map(len, rows.values()), default=0)))
    for row, values in zip(table, rows.values(), strict=True):
        row[:] = np.pad(values, (0, len(row) - len(values)), mode="edge")
    unordered = np.array([isinstance(variable, Categorical | Permutation) for variable in variables], dtype=bool)
    plain = not (rows or origin.any() or (step != 1).any())
    return Grid(
        origin,
        step,
        first,
        count,
        unordered,
        table,
        tuple(rows),
        int(count.max(initial=1)),
        plain,
        int(unordered.sum()),
        _blocks(arrays),
    )
