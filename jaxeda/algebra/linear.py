"""A model's linear rows, and the bounds that they imply."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxeda.model.variables import Floats

_MOST_ROUNDS = 30


class LinearRows(NamedTuple):
    """Constraints known to be `matrix @ x <= limit`."""

    matrix: Floats
    limit: Floats


def implied_bounds(rows: LinearRows, lower: Floats, upper: Floats, integer: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """Tighter bounds, since many models leave variables unbounded, which a sampler cannot use.

    If the rows contradict each other the bounds stay, so that the least violation can be found.
    """
    i, j = np.nonzero(rows.matrix)
    a, low, high = rows.matrix[i, j], lower, upper
    for _ in range(_MOST_ROUNDS):
        with np.errstate(all="ignore"):
            least = a * np.where(a > 0, low[j], high[j])
            unlimited = ~(np.abs(least) < 1e15)
            least = np.where(unlimited, 0, least)
            others = np.bincount(i, least)[i] - least
            # The margin covers the rounding of that difference.
            implied = (rows.limit[i] - others + 1e-14 * np.bincount(i, np.abs(least))[i] * (np.bincount(i)[i] > 1)) / a
        usable = (np.bincount(i, unlimited)[i] == unlimited) & (np.abs(implied) < 1e9)
        new_low, new_high = low.copy(), high.copy()
        np.minimum.at(new_high, j[usable & (a > 0)], implied[usable & (a > 0)])
        np.maximum.at(new_low, j[usable & (a < 0)], implied[usable & (a < 0)])
        new_low = np.where(integer, np.ceil(new_low - 1e-5) + 0.0, new_low)
        new_high = np.where(integer, np.floor(new_high + 1e-5), new_high)
        if np.any(new_low > new_high + 1e-9):
            return lower, upper
        settled = np.allclose(new_low, low, rtol=1e-3) and np.allclose(new_high, high, rtol=1e-3)
        low, high = new_low, new_high
        if settled:
            break
    pinched = high - low < 1e-11 * np.maximum(np.abs(np.clip(low, -1e9, 1e9)), 1)
    middle = np.clip(np.round((np.where(pinched, low, 0) + np.where(pinched, high, 0)) / 2, 12), lower, upper)
    return np.where(pinched, middle, low), np.where(pinched, middle, high)
