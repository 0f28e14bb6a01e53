"""Narrow the bounds of a lifted model's columns, and tighten its big-M rows.

Every range is rounded outward. A column becomes fixed only if it is whole, or if all that it is made of is fixed.
"""

import numpy as np

from jaxeda.model.variables import Floats
from jaxeda.symbolic.lifted import Lifted
from jaxeda.symbolic.linear import Box, Flags, Indices, LinearRows, collapsed, implied, whole_within

_MOST_ROUNDS = 20
_LEAST_GAIN = 0.02  # Of a column's range, for another round to be worth it.
_CONTRADICTION = 1e-6
_ROUNDING = 1e-14  # Of a term's value or its inverse, as a share.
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


def tighten_bounds(model: Lifted, sides: LinearRows, outer: Box, slivers: Floats | None = None) -> Box | None:
    """A box with all points of `outer` that meet the terms and the one-sided rows, or None if there are none.

    With `slivers`, a range that is narrower than that, or than its own last digits, becomes one number. A local solve
    needs this, and no proof may rest on it.
    """
    box, sums = outer, model.rows.only(model.defines >= 0)
    for _ in range(_MOST_ROUNDS + int(model.level.max())):
        before, box = box, _with_constant_sums(model, sums, implied(sides, _forwards(model, box)))
        box = whole_within(_backwards(model, box), model.whole)
        if np.any(box.lower > box.upper + _CONTRADICTION * (1 + np.abs(np.clip(box.upper, -1e99, 1e99)))):
            return None
        width = 0 if slivers is None else np.maximum(slivers, 1e-11 * np.minimum(np.abs(box.lower), 1e9))
        box = collapsed(box, before, box.upper - box.lower < width)
        span, earlier = box.upper - box.lower, before.upper - before.lower
        found_ends = np.isfinite(box).sum() > np.isfinite(before).sum()
        if not (found_ends or np.any(span < (1 - _LEAST_GAIN) * earlier)):
            break
    return box


def _with_constant_sums(model: Lifted, sums: LinearRows, box: Box) -> Box:
    """`sums` are the rows that define columns. Those that read only fixed ones are fixed too."""
    columns = model.defines[model.defines >= 0]
    read = sums.with_entries(sums.column != columns[sums.row])
    constant = read.sums(~box.fixed[read.column]) == 0
    if not constant.any():
        return box
    values = (read.times(np.where(box.fixed, box.lower, 0)) - read.upper)[constant]
    return _within(box, columns[constant], Box(values, values), 0)


def _forwards(model: Lifted, box: Box) -> Box:
    terms = model.terms
    return _within(box, terms.w, terms.images(box), _ROUNDING * ~(box.fixed[terms.a] & box.fixed[terms.b]))


def _backwards(model: Lifted, box: Box) -> Box:
    a, b = model.terms.preimages(box)
    return _within(_within(box, model.terms.a, a, _ROUNDING), model.terms.b, b, _ROUNDING)


def _within(box: Box, columns: Indices, ranges: Box, rounding: Floats | float) -> Box:
    """Ranges get a margin for `rounding`. Those that are NaN, or absurdly far out, are passed over."""
    (lower, upper), (low, high) = (end.copy() for end in box), ranges
    np.maximum.at(lower, columns, np.where(np.abs(low) < 1e15, low - rounding * np.abs(low), -np.inf))
    np.minimum.at(upper, columns, np.where(np.abs(high) < 1e15, high + rounding * np.abs(high), np.inf))
    return Box(lower, upper)


def tighten_big_m(rows: LinearRows, box: Box, integer: Flags) -> LinearRows:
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
