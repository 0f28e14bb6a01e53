"""Narrow the bounds of a lifted model's columns, and tighten its big-M rows."""

import numpy as np

from jaxeda.algebra.lifted import Lifted
from jaxeda.algebra.linear import Box, Flags, Indices, LinearRows, implied, pinched, whole_within

_MOST_ROUNDS = 20
_LEAST_GAIN = 0.02  # Of a column's range, for another round to be worth it.
_CONTRADICTION = 1e-6
_LEAST_WEIGHT = 1e-3  # A lighter one would be lost among tolerances.


def whole_by_rows(rows: LinearRows | None, integer: Flags) -> Flags:
    """The integers, and each real that an equality makes a whole sum of them."""
    whole = integer.copy()
    if rows is not None:
        real = ~integer[rows.column]
        odd = np.where(real, np.abs(rows.value) != 1, rows.value % 1 != 0)
        fits = (rows.lower == rows.upper) & (rows.upper % 1 == 0) & (rows.sums(real) == 1) & (rows.sums(odd) == 0)
        whole[rows.column[fits[rows.row]]] = True
    return whole


def ranges(model: Lifted) -> Box:
    """What each column can be by the variables' bounds alone."""
    box, sums = model.box, model.rows.only(model.defines >= 0).one_sided()
    for _ in range(model.level.max()):
        box = implied(sums, _forwards(model, box))
    return box


def narrowed(model: Lifted, sides: LinearRows, outer: Box) -> Box | None:
    """A box with all points of `outer` that meet the terms and the one-sided rows, or None if there are none."""
    box = outer
    for _ in range(_MOST_ROUNDS + int(model.level.max())):
        before, box = box, whole_within(_backwards(model, implied(sides, _forwards(model, box))), model.whole)
        if np.any(box.lower > box.upper + _CONTRADICTION * (1 + np.abs(np.clip(box.upper, -1e99, 1e99)))):
            return None
        box = pinched(box, before)
        span, earlier = box.upper - box.lower, before.upper - before.lower
        found_ends = np.isfinite(box).sum() > np.isfinite(before).sum()
        if not (found_ends or np.any(span < (1 - _LEAST_GAIN) * earlier)):
            break
    return box


def _forwards(model: Lifted, box: Box) -> Box:
    return _within(box, model.terms.w, model.terms.images(box))


def _backwards(model: Lifted, box: Box) -> Box:
    a, b = model.terms.preimages(box)
    return _within(_within(box, model.terms.a, a), model.terms.b, b)


def _within(box: Box, columns: Indices, ranges: Box) -> Box:
    """Ranges get a margin for rounding. Those that are NaN, or absurdly far out, are passed over."""
    lower, upper = box.lower.copy(), box.upper.copy()
    np.maximum.at(
        lower, columns, np.where(np.abs(ranges.lower) < 1e15, ranges.lower - 1e-15 * np.abs(ranges.lower), -np.inf)
    )
    np.minimum.at(
        upper, columns, np.where(np.abs(ranges.upper) < 1e15, ranges.upper + 1e-15 * np.abs(ranges.upper), np.inf)
    )
    return Box(lower, upper)


def tightened(rows: LinearRows, box: Box, integer: Flags) -> LinearRows:
    """The rows with the same whole points in `box`, and no binary's coefficient larger than it need be.

    If a row can pass its limit by no more than `excess`, a binary that switches it off needs only that much weight.
    """
    way = np.where(rows.lower == -np.inf, 1.0, np.where(rows.upper == np.inf, -1.0, 0.0))
    least, most = map(rows.sums, ends := rows.ends(box))
    excess = np.where(way > 0, most - rows.upper, rows.lower - least)
    noise = 1e-15 * rows.sums(np.abs(np.where(way[rows.row] > 0, ends.upper, ends.lower)))
    excess = np.where(excess > 0, np.maximum(excess + noise, _LEAST_WEIGHT), 0)[rows.row]
    binary = (integer & (box.upper - box.lower == 1))[rows.column]
    cut = binary & (way[rows.row] != 0) & (excess > 0) & (np.abs(rows.value) > 1.001 * excess)
    value = np.where(cut, np.copysign(excess, rows.value), rows.value)
    at_worst = np.where(way[rows.row] * rows.value > 0, box.upper[rows.column], box.lower[rows.column])
    shift = rows.sums(np.where(cut, (value - rows.value) * at_worst, 0))
    return LinearRows(rows.row, rows.column, value, rows.lower + shift, rows.upper + shift)
