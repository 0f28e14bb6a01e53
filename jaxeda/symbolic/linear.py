"""Sparse linear rows, and the bounds that they imply."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxeda.model.variables import Floats

Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]

_MOST_ROUNDS = 30
_UNLIMITED, _FURTHEST_BOUND = 1e15, 1e9


class Box(NamedTuple):
    lower: Floats
    upper: Floats

    @property
    def fixed(self) -> Flags:
        return self.lower >= self.upper

    def at(self, index: Indices | Flags) -> "Box":
        return Box(self.lower[index], self.upper[index])

    def fixing(self, where: Flags, values: Floats | float) -> "Box":
        values = np.clip(values, *self)
        return Box(np.where(where, values, self.lower), np.where(where, values, self.upper))


class LinearRows(NamedTuple):
    """`lower <= matrix @ x <= upper`. The first three list the matrix's entries."""

    row: Indices
    column: Indices
    value: Floats
    lower: Floats
    upper: Floats

    def sums(self, per_entry: Floats | Flags) -> Floats:
        return totals(self.row, per_entry, len(self.lower))

    def largest(self, per_entry: Floats) -> Floats:
        """For each row, or 0 if that is more."""
        found = np.zeros(len(self.lower))
        np.maximum.at(found, self.row, per_entry)
        return found

    def times(self, x: Floats) -> Floats:
        return self.sums(self.value * x[self.column])

    def with_entries(self, kept: Flags) -> "LinearRows":
        return self._replace(row=self.row[kept], column=self.column[kept], value=self.value[kept])

    def only(self, kept: Flags) -> "LinearRows":
        row, column, value, lower, upper = self.with_entries(kept[self.row])
        return LinearRows(np.cumsum(kept)[row] - 1, column, value, lower[kept], upper[kept])

    def widened(self, room: Floats) -> "LinearRows":
        return self._replace(lower=self.lower - room, upper=self.upper + room)

    def one_sided(self) -> "LinearRows":
        """The same constraints, with upper limits alone."""
        negated = LinearRows(self.row, self.column, -self.value, -self.upper, -self.lower)
        both = joined([rows.only(rows.upper < np.inf) for rows in (self, negated)])
        return both._replace(lower=np.full(len(both.upper), -np.inf))

    def ends(self, box: Box) -> Box:
        """The least and the most that each entry adds to its row."""
        lower, upper = box.at(self.column)
        rising = self.value > 0
        return Box(self.value * np.where(rising, lower, upper), self.value * np.where(rising, upper, lower))


def totals(index: Indices, values: Floats | Flags, count: int) -> Floats:
    """The sum of the values with each index. NumPy's own gives integers when there are none."""
    return np.bincount(index, values, count).astype(float, copy=False)


def rows_of(terms: Sequence[dict[int, float]], lower: Sequence[float], upper: Sequence[float]) -> LinearRows:
    """From each row's coefficients by column."""
    return LinearRows(
        np.repeat(np.arange(len(terms)), np.array([len(row) for row in terms], np.intp)),
        np.array([column for row in terms for column in row], np.intp),
        np.array([value for row in terms for value in row.values()], float),
        np.array(lower, float),
        np.array(upper, float),
    )


def joined(parts: Sequence[LinearRows]) -> LinearRows:
    firsts = np.cumsum([0, *(len(part.lower) for part in parts)])
    shifted = [part._replace(row=part.row + first) for part, first in zip(parts, firsts, strict=False)]
    return LinearRows(*map(np.concatenate, zip(*shifted, strict=True)))


def implied(sides: LinearRows, box: Box) -> Box:
    """`box`, narrowed once by each of the rows, which must be `one_sided`."""
    i, j, a = sides[:3]
    with np.errstate(all="ignore"):
        least = a * np.where(a > 0, box.lower[j], box.upper[j])
        unlimited = ~(np.abs(least) < _UNLIMITED)
        least[unlimited] = 0
        # The limit is rounded outward, unless it is no more than the row's own, or its negative.
        count, total = sides.sums(least != 0)[i], sides.sums(np.abs(least))[i]
        alone = count == (least != 0)
        rounding = 4e-16 * (np.where(alone, 0, total * count) + np.abs(sides.upper[i]) * (~alone | (np.abs(a) != 1)))
        limit = (sides.upper[i] - (sides.sums(least)[i] - least) + rounding) / a
    usable = (sides.sums(unlimited)[i] == unlimited) & (np.abs(limit) < _FURTHEST_BOUND)
    lower, upper, above, below = box.lower.copy(), box.upper.copy(), usable & (a > 0), usable & (a < 0)
    np.minimum.at(upper, j[above], limit[above])
    np.maximum.at(lower, j[below], limit[below])
    return Box(lower, upper)


def whole_within(box: Box, whole: Flags) -> Box:
    return Box(
        np.where(whole, np.ceil(box.lower - 1e-5) + 0.0, box.lower),
        np.where(whole, np.floor(box.upper + 1e-5), box.upper),
    )


def collapsed(box: Box, outer: Box, close: Flags) -> Box:
    """The `close` pairs of bounds become one number within `outer`, and a round one if there is one between them."""
    middle = (np.where(close, box.lower, 0) + np.where(close, box.upper, 0)) / 2
    tidy = np.round(middle, 10)
    middle = np.clip(np.where((box.lower <= tidy) & (tidy <= box.upper), tidy, middle), *outer)
    return Box(np.where(close, middle, box.lower), np.where(close, middle, box.upper))


def implied_bounds(rows: LinearRows, declared: Box, integer: Flags) -> Box:
    """Tighter bounds, since many models leave variables unbounded, which a sampler cannot use.

    If the rows contradict each other the bounds stay, so that the least violation can be found.
    """
    box, sides = declared, rows.one_sided()
    for _ in range(_MOST_ROUNDS):
        box, before = whole_within(implied(sides, box), integer), box
        if np.any(box.lower - box.upper > 1e-9 * np.abs(box.upper)):
            return declared
        if np.allclose(box, before, rtol=1e-3, atol=0):
            break
    # An answer often lies on such a bound, and should not show the margin that rounding was given.
    tidy = Box(
        *(np.where(end == own, own, np.clip(_tidied(end), *declared)) for end, own in zip(box, declared, strict=True))
    )
    return collapsed(tidy, declared, tidy.fixed)


def _tidied(x: Floats) -> Floats:
    """Rounded to eleven digits, where that changes only the last few bits."""
    with np.errstate(all="ignore"):
        places = 10 ** np.clip(11 - np.ceil(np.log10(np.abs(x))), 0, 22)
        rounded = np.round(x * places) / places
        return np.where(np.abs(rounded - x) <= 1e-13 * np.abs(x), rounded, x)
