"""Which side of each term of a lifted model matters, and whether that side is convex or has an exact linear form.

A model that gains only from a low w needs just w ≥ f(a, b), which is convex if f is. Leaving out a side can only lower
a bound, so no proof rests on this choice: it rests on the terms' shapes.
"""

from typing import NamedTuple

import numpy as np

from jaxeda.model.variables import Floats
from jaxeda.symbolic import presolve
from jaxeda.symbolic.lifted import Lifted
from jaxeda.symbolic.linear import Box, Flags, LinearRows, totals
from jaxeda.symbolic.terms import FLOOR, MAXIMUM, NEGATIVE, PRODUCT, Shape

MOST_VALUES_OF_A_FACTOR, MOST_VALUES_ON_A_CURVE = 64, 32  # Up to here, a master spells an integer out in binaries.


class Sides(NamedTuple):
    """For each term: whether w ≥ f is needed, whether w ≤ f is, and its shape."""

    above: Flags
    below: Flags
    shape: Shape

    @property
    def bent(self) -> Flags:
        """Whether a side that is needed is not convex."""
        return (self.above & ~self.shape.convex) | (self.below & ~self.shape.concave)


def sides_of(model: Lifted, box: Box) -> Sides:
    rows, terms, shape = model.rows, model.terms, model.terms.shapes(box)
    count, defining = len(model.cost), model.defines >= 0
    capped, floored = _limits_that_matter(model)
    low, high = model.cost > 0, model.cost < 0  # The model would gain from a value below, or above, the true one.
    read = rows.column != model.defines[rows.row]
    for _ in range(model.level.max() + 1):
        of_row = np.where(defining, low[model.defines], capped), np.where(defining, high[model.defines], floored)
        for wanted, along, against in ((low, *of_row), (high, *of_row[::-1])):
            wanted |= (
                totals(rows.column, read & np.where(rows.value > 0, along[rows.row], against[rows.row]), count) > 0
            )
        for operand, way in ((terms.a, shape.way_a), (terms.b, shape.way_b)):
            for wanted, other in ((low, high), (high, low)):
                wanted[operand[(wanted[terms.w] & (way >= 0)) | (other[terms.w] & (way <= 0))]] = True
    return Sides(low[terms.w], high[terms.w], shape)


def _limits_that_matter(model: Lifted) -> tuple[Flags, Flags]:
    """For each row, whether its upper limit does, and its lower. An equality that only names a cost needs one."""
    rows, count = model.rows, len(model.cost)
    capped, floored, ranges = rows.upper < np.inf, rows.lower > -np.inf, presolve.ranges(model)
    i, j, rising = rows.row, rows.column, rows.value > 0
    free = (np.arange(count) < model.variables) & ~model.whole
    free[model.terms.a] = free[model.terms.b] = False
    least, most = rows.ends(ranges)
    least_of_others, most_of_others = _of_others(rows, least, -np.inf), _of_others(rows, most, np.inf)
    for sign in (1, -1):  # A real that nothing else keeps from falling, and then one that nothing keeps from rising.
        along = rising == (sign > 0)
        alone = totals(j, np.where(along, floored[i], capped[i]), count) + (sign * model.cost < 0) == 1
        # Nor may its own bound: the row's other side must hold by the bounds of its other columns.
        own = np.where(along, least, most)
        slack = np.where(along, rows.upper[i] - most_of_others - own, own + least_of_others - rows.lower[i])
        names = free[j] & alone[j] & (np.isinf(own) | (slack >= 0)) & (capped & floored & (model.defines < 0))[i]
        names &= sign * model.cost[j] >= 0
        capped[i[names & along]], floored[i[names & ~along]] = False, False
    return capped, floored


def _of_others(rows: LinearRows, ends: Floats, infinity: float) -> Floats:
    """For each entry, the sum of `ends` over the rest of its row."""
    finite = np.where(np.isinf(ends), 0, ends)
    return np.where(
        rows.sums(np.isinf(ends))[rows.row] > np.isinf(ends), infinity, rows.sums(finite)[rows.row] - finite
    )


def has_exact_form(model: Lifted, box: Box) -> Flags:
    """The terms that have an exact linear form in `box`, with more binaries if need be."""
    terms = model.terms
    values = np.where(box.fixed, 1, np.where(model.whole, box.upper - box.lower + 1, np.inf))
    a, b = values[terms.a], values[terms.b]
    bounded = np.isfinite(box.upper - box.lower)
    most = np.where(bounded[terms.a] & bounded[terms.b], MOST_VALUES_OF_A_FACTOR, 1)
    exact = terms.are(MAXIMUM, NEGATIVE, FLOOR) | (terms.are(PRODUCT) & (np.minimum(a, b) <= most))
    ends = [terms.values(end[terms.a], end[terms.b]) for end in (*box, np.clip(0, *box))]
    return exact | ((a <= MOST_VALUES_ON_A_CURVE) & (b == 1) & terms.are_curves & np.isfinite(ends).all(axis=0))
