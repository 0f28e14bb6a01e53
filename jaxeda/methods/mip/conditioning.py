"""Bring a linear program into the range of numbers for which HiGHS's absolute tolerances are meant.

Whatever is changed or left out only relaxes the program, so a bound on the result is a bound on the original.
"""

from typing import NamedTuple

import numpy as np

from jaxeda.model.variables import Floats
from jaxeda.symbolic.linear import Box, Flags, LinearRows, totals

SMALL = 1e-2  # A row with no larger coefficient is scaled up, and so is a column with no wider range.
_NEGLIGIBLE = 1e-8  # Beside the largest number in its row. HiGHS would drop such a one unasked, or go astray on it.
_FAINT = 1e-4  # A column with no larger share of the cost or any row would have its reduced cost taken for 0.
_LARGEST = 1e4  # A row with a larger coefficient is scaled down to it.
_HIGHEST_COST, _LOWEST_COST = 1e6, 1e-6  # Costs, once scaled.
_FURTHEST = 1e12


class Milp(NamedTuple):
    cost: Floats
    box: Box
    integer: Flags
    rows: LinearRows


class Conditioned(NamedTuple):
    """The original's columns are `shift + width * z`, and it costs at least `milp.cost @ z / scale + offset`."""

    milp: Milp
    shift: Floats
    width: Floats
    row_scale: Floats
    scale: float
    offset: float


def condition(milp: Milp, scales_columns: bool, objective_size: float = np.inf) -> Conditioned:
    """The cost is scaled up, as far as is safe, until an objective of `objective_size` is at least 1."""
    rows, box, integer = _merged(milp.rows, len(milp.cost)), milp.box, milp.integer
    shift, width = np.zeros(len(milp.cost)), np.ones(len(milp.cost))
    if scales_columns:
        shift, width = _column_scales(rows, milp.cost, box, integer)
        integer = integer & (width == 1)
    noise = 4e-16 * rows.sums(np.abs(np.nan_to_num(rows.ends(box), posinf=0, neginf=0)).min(axis=0))
    moved = rows.times(shift)
    rows = LinearRows(rows.row, rows.column, rows.value * width[rows.column], rows.lower - moved, rows.upper - moved)
    lower, upper = ((end - shift) / width for end in box)
    box = Box(np.where(lower < -_FURTHEST, -np.inf, lower), np.where(upper > _FURTHEST, np.inf, upper))
    (rows, row_scale), (cost, scale, least) = _rows(rows, box, noise), _cost(milp.cost * width, box, objective_size)
    return Conditioned(Milp(cost, box, integer, rows), shift, width, row_scale, scale, least + float(milp.cost @ shift))


def _merged(rows: LinearRows, columns: int) -> LinearRows:
    """With one entry for each place, and no zeros."""
    places, index = np.unique(rows.row * columns + rows.column, return_inverse=True)
    rows = LinearRows(*np.divmod(places, columns), totals(index, rows.value, len(places)), rows.lower, rows.upper)
    return rows.with_entries(rows.value != 0)


def _column_scales(rows: LinearRows, cost: Floats, box: Box, integer: Flags) -> tuple[Floats, Floats]:
    """A narrow column is stretched to a range of about 1, and a faint one is measured in a larger unit.

    The widths are powers of two, which round nothing. A column that lies far from 0 is measured from its nearer end.
    """
    span = box.upper - box.lower
    narrow = ~integer & (span > 0) & (span < SMALL)
    width = np.where(narrow, _power_of_two(np.maximum(span, 1e-200)), 1.0)
    size = np.abs(rows.value) * (width * ~box.fixed)[rows.column]
    share = np.abs(cost) * width * ~box.fixed
    share /= share.max() or 1
    np.maximum.at(share, rows.column, np.nan_to_num(size / rows.largest(size)[rows.row]))
    wanted = np.minimum(1 / share, span)
    faint = (wanted > 1 / _FAINT) & np.isfinite(wanted)
    nearest = np.clip(0, *box)
    return np.where(narrow | (np.abs(nearest) > _LARGEST), nearest, 0.0), np.where(faint, _power_of_two(wanted), width)


def _power_of_two(x: Floats) -> Floats:
    return np.exp2(np.round(np.log2(x)))


def _rows(rows: LinearRows, box: Box, noise: Floats) -> tuple[LinearRows, Floats]:
    """Rows that HiGHS can be trusted with, and their scales. `noise` is the rounding in each row's limits."""
    varying, size = ~box.fixed[rows.column], np.abs(rows.value)
    largest = rows.largest(size * varying)
    kept = varying & (size > _NEGLIGIBLE * largest[rows.row])
    least, most = (rows.sums(np.where(kept, 0, end)) for end in rows.ends(box))
    scale = np.where(largest > 0, np.where(largest < SMALL, 1, np.minimum(largest, _LARGEST)) / largest, 1)
    row, column, value, lower, upper = rows.with_entries(kept)
    # Rounding errors that HiGHS's own tolerance does not cover must not become a limit.
    moved = rows.sums(np.where(kept, 0, np.abs(np.nan_to_num(rows.ends(box), posinf=0, neginf=0)).max(axis=0)))
    noise = 4 * noise + 2e-15 * (moved + np.nan_to_num(np.minimum(np.abs(lower), np.abs(upper)), posinf=0))
    noise = np.where(noise * scale > 1e-8, noise, 0)
    lower, upper = (lower - most - noise) * scale, (upper - least + noise) * scale
    return LinearRows(row, column, value * scale[row], lower, upper), scale


def _cost(cost: Floats, box: Box, objective_size: float) -> tuple[Floats, float, float]:
    """A cost that HiGHS's tolerances suit, its scale, and the least that the entries left out of it come to."""
    size = np.abs(cost * ~box.fixed)
    scale = 1 / max(min(np.median(size[size > 0]), objective_size), size.max() / _HIGHEST_COST) if size.any() else 1.0
    left_out = (size * scale < _LOWEST_COST) & (cost != 0)
    least = cost[left_out] @ np.where(cost > 0, *box)[left_out]
    return np.where(left_out, 0, cost * scale), float(scale), float(least)
