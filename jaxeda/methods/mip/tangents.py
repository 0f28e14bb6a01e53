"""Tangent planes of the convex terms, which outer approximation collects (Duran and Grossmann 1986)."""

from typing import Any, NamedTuple

import numpy as np

from jaxeda.model.variables import Floats
from jaxeda.symbolic.convexity import Sides
from jaxeda.symbolic.lifted import Lifted
from jaxeda.symbolic.linear import Box, Flags, Indices, LinearRows
from jaxeda.symbolic.terms import HYPOTENUSE, MAXIMUM

_FIRST, _MOST_FIRST_EACH = 500, 9  # Spread over the terms' ranges before any point is known.
_MOST, _MOST_EACH = 3000, 8  # Past both, the oldest go.
_STEEPEST = 1e8


class Tangents(NamedTuple):
    """w is on the convex side of `slope` × a + `other` × column `second` + `constant`."""

    term: Indices
    slope: Floats
    second: Indices
    other: Floats
    constant: Floats

    def at(self, index: Indices | Flags | slice) -> "Tangents":
        return Tangents(*(part[index] for part in self))  # type: ignore[arg-type]


NONE = Tangents(*(np.zeros(0, kind) for kind in (np.intp, float, np.intp, float, float)))


class Cutter:
    """Makes the tangents of one model. They hold all over `box`."""

    def __init__(self, model: Lifted, rows: LinearRows, box: Box, sides: Sides) -> None:
        terms, self._model, self._box = model.terms, model, box
        self._side = np.where(sides.shape.convex, 1.0, -1.0)
        useful = np.where(sides.shape.convex, sides.above, sides.below & sides.shape.concave)
        self._index = np.flatnonzero(useful & ~terms.are(MAXIMUM) & ~(box.fixed[terms.a] & box.fixed[terms.b]))
        self._terms = terms = terms.at(self._index)
        self._plain = terms.are_curves & (terms.b == model.one)
        self._at_zero = terms.values(np.zeros(len(terms)), np.ones(len(terms)))
        switch = _switches(model, rows, box)[terms.a]
        self._switch = np.where(self._plain & (switch >= 0) & np.isfinite(self._at_zero), switch, model.one)

    def __len__(self) -> int:
        return len(self._index)

    def first(self) -> Tangents:
        terms, found = self._terms, NONE
        a, b = self._box.at(terms.a), self._box.at(terms.b)
        low = np.where(a.lower > -np.inf, a.lower, np.minimum(a.upper, 0) - 10)
        high = np.where(a.upper < np.inf, a.upper, np.maximum(a.lower, 0) + 10)
        scale = np.where(np.isfinite(b.upper), b.upper, np.maximum(b.lower, 1))
        for share in np.linspace(0, 1, np.clip(_FIRST // max(len(terms), 1), 2, _MOST_FIRST_EACH)):
            spread = np.where(low > 0, low * (high / low) ** share, low + share * (high - low))
            turned = terms.are(HYPOTENUSE)
            at = np.where(turned, np.cos(5.6 * share), spread), np.where(turned, np.sin(5.6 * share), scale)
            found = self._with(found, *at)
        return found

    def added(self, known: Tangents, z: Floats, needed: bool = False) -> Tangents:
        """With the tangents at `z` that say something new, or with `needed` only those that cut `z` off."""
        terms = self._terms
        on = np.maximum(z[self._switch], 1e-6)
        a = np.where(self._switch != self._model.one, z[terms.a] / on, z[terms.a])
        return self._with(known, a, z[terms.b], z if needed else None)

    def rows(self, tangents: Tangents, box: Box) -> LinearRows:
        terms = self._model.terms
        t, slope, second, other, constant = tangents.at(~(box.fixed[terms.a] & box.fixed[terms.b])[tangents.term])
        values = np.tile(self._side[t], 3) * np.concatenate([np.ones(len(t)), -slope, -other])
        columns = np.concatenate([terms.w[t], terms.a[t], second])
        return LinearRows(
            np.tile(np.arange(len(t)), 3), columns, values, self._side[t] * constant, np.full(len(t), np.inf)
        )

    def _with(self, known: Tangents, a: Floats, b: Floats, cut_off: Floats | None = None) -> Tangents:
        terms, side = self._terms, self._side[self._index]
        new, (a, b) = self._planes(a, b)
        place = np.searchsorted(self._index, known.term)
        if cut_off is None:
            # Each is taken with its switch on.
            height = np.full(len(terms), -np.inf)
            np.maximum.at(
                height, place, side[place] * (known.slope * a[place] + known.other * b[place] + known.constant)
            )
            reached = side * (new.slope * a + new.other * b + new.constant)
        else:
            height = side * cut_off[terms.w]
            reached = side * (new.slope * cut_off[terms.a] + new.other * cut_off[new.second] + new.constant)
        sound = (np.abs(np.array([new.slope, new.other])) < _STEEPEST).all(axis=0) & np.isfinite(new.constant)
        span = (self._box.upper - self._box.lower)[terms.w]
        new = new.at(sound & (reached - height > 1e-9 * np.abs(reached) + 1e-12 * np.minimum(span, 1)))
        both: Any = map(np.concatenate, zip(known, new, strict=True))
        return Tangents(*both).at(slice(-max(_MOST, _MOST_EACH * len(terms)), None))

    def _planes(self, a: Floats, b: Floats) -> tuple[Tangents, tuple[Floats, Floats]]:
        """The planes at about these operands, and where exactly."""
        terms, box = self._terms, self._box
        low, high = box.at(terms.a)
        # A curve keeps its shape only within its range, at whose ends it may be infinitely steep.
        b = np.where(terms.are_curves, np.clip(np.maximum(b, 1e-6), *box.at(terms.b)), b)
        inside = np.clip(a, low, high)
        at = terms.partials(inside, b)
        nudge = np.minimum(1e-3 * (high - low), 1e-4) * np.where(inside > low, -1, 1)
        a = np.where(terms.are_curves, np.where(np.abs(at.a) < _STEEPEST, inside, inside + nudge), a)
        value, slope, other = terms.partials(a, b)[:3]
        # Between whole numbers the chord holds too, and is tighter.
        left = np.clip(np.floor(a), low, high - 1)
        at_left, at_right = terms.values(left, b), terms.values(left + 1, b)
        chord = self._plain & self._model.whole[terms.a] & np.isfinite(at_left + at_right) & (np.abs(left) < 1e6)
        slope = np.where(chord, at_right - at_left, slope)
        other = np.where(chord, at_left - slope * left, np.where(self._plain, value - slope * a, other))
        # Where a switch holds the operand at 0, the perspective cut of Frangioni and Gentile (2006).
        switched = self._switch != self._model.one
        constant = np.where(switched, self._at_zero, 0.0)
        return Tangents(self._index, slope, np.where(switched, self._switch, terms.b), other - constant, constant), (
            a,
            b,
        )


def _switches(model: Lifted, rows: LinearRows, box: Box) -> Indices:
    """For each column that is not negative, a binary that holds it at 0 when it is 0 itself, or -1."""
    rows, found = rows.one_sided(), np.full(len(model.cost), -1)
    binary = model.integer & (box.lower == 0) & (box.upper == 1)
    opens = binary[rows.column] & (rows.value < 0)
    held = (rows.value > 0) & (box.lower[rows.column] >= 0)
    fits = (rows.sums(opens) == 1) & (rows.sums(~opens & ~held) == 0) & (rows.upper <= 0)
    switch = rows.sums(opens * rows.column).astype(np.intp)
    found[rows.column[held & fits[rows.row]]] = switch[rows.row[held & fits[rows.row]]]
    return found
