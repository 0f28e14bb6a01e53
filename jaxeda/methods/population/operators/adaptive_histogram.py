"""The adaptive-width histogram for real variables (section 2.1 of the paper)."""

import numpy as np
from jax import Array, lax

from jaxeda.core.arrays import pick_from, stored, xp
from jaxeda.model.space import Space

Four = tuple[Array, Array, Array, Array]


def extremes(parents: Array) -> Four:
    """The smallest, second smallest, largest and second largest value in each row, in one pass over pairs."""
    if xp.is_numpy:
        ordered = np.sort(parents)
        return ordered[:, 0], ordered[:, 1], ordered[:, -1], ordered[:, -2]  # type: ignore[return-value]

    def least(a: Array, b: Array) -> Array:  # Quicker than lax.min, which must also look for NaN.
        return lax.select(a < b, a, b)

    def most(a: Array, b: Array) -> Array:
        return lax.select(a > b, a, b)

    def merge(a: Four, b: Four) -> Four:
        second_smallest = least(most(a[0], b[0]), least(a[1], b[1]))
        second_largest = most(least(a[2], b[2]), most(a[3], b[3]))
        return least(a[0], b[0]), second_smallest, most(a[2], b[2]), second_largest

    top, bottom = np.array(np.inf, parents.dtype), np.array(-np.inf, parents.dtype)
    half, odd = divmod(parents.shape[1], 2)
    pair = parents[:, :half], parents[:, half + odd :]
    low, high = least(*pair), most(*pair)
    found: Four = lax.reduce((low, high, high, low), (top, top, bottom, bottom), merge, (1,))
    if not odd:
        return found
    middle = parents[:, half]
    return merge(found, (middle, xp.full_like(middle, top), middle, xp.full_like(middle, bottom)))


def promising_range(parents: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Equations 7 and 8: the range that the inner bins cover."""
    min1, min2, max1, max2 = extremes(parents)
    return xp.maximum(min1 - (min2 - min1) / 2, lower), xp.minimum(max1 + (max1 - max2) / 2, upper)


def sample(
    parents: Array, space: Space, bins: Array | int, end_bin_weight: Array | float, u_bin: Array, u_value: Array
) -> Array:
    """Equations 9 to 11: pick one of W `bins` by its count, or an end bin by its weight e_b, then a value in it.

    The counts are never formed: the bin of a random parent is a bin drawn in proportion to its count.
    """
    r, count = parents.shape
    left, right = (edge[:, None] for edge in promising_range(parents, space.lower[:r], space.upper[:r]))
    low, high = space.low[:r, None], space.high[:r, None]
    below, above = xp.where(left > low, end_bin_weight, 0), xp.where(right < high, end_bin_weight, 0)
    pick = u_bin * (count + below + above)
    parent = pick_from(parents, stored(xp.minimum(pick.astype(np.int32), count - 1)))
    width = (right - left) / bins
    inner_bin = xp.minimum(
        xp.floor((parent - left) * stored(1 / xp.maximum(width, np.finfo(width.dtype).tiny))), bins - 1
    )
    inner = left + (inner_bin + u_value) * width
    outer = xp.where(pick < count + below, low + u_value * (left - low), right + u_value * (high - right))
    return xp.where(pick < count, inner, outer)
