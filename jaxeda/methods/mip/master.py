"""Build a master problem: the linear rows of a lifted model, and linear rows in the place of each term.

Terms with an exact linear form get it. Convex sides get tangents. The others are *loose*: they get an envelope, which
keeps the master a relaxation, or else their tangent plane at one point.
"""

from typing import Any

import numpy as np

from jaxeda.methods.mip.conditioning import Milp
from jaxeda.model.variables import Floats
from jaxeda.symbolic import presolve
from jaxeda.symbolic.convexity import Sides, has_exact_form
from jaxeda.symbolic.lifted import Lifted
from jaxeda.symbolic.linear import Box, Flags, Indices, LinearRows, joined
from jaxeda.symbolic.terms import FLOOR, MAXIMUM, NEGATIVE, PRODUCT, Terms


class Master:
    """Its first columns are the model's. `loose` marks the terms that still need `envelop` or `linearise`."""

    def __init__(self, model: Lifted, rows: LinearRows, box: Box, sides: Sides, roughly: bool = False) -> None:
        """With `roughly`, a product of two free factors is loose even if it has an exact form."""
        self._model, self._box, self._sides, terms = model, box, sides, model.terms
        self._columns: list[Any] = [(model.cost, *box, model.integer)]
        self._count, self._rows = len(model.cost), [presolve.tighten_big_m(rows, box, model.integer)]
        varying = ~(box.fixed[terms.a] & box.fixed[terms.b])
        exact = varying & sides.bent & has_exact_form(model, box)
        exact &= ~(terms.are(PRODUCT) & ~box.fixed[terms.a] & ~box.fixed[terms.b] & roughly)
        self.loose = varying & sides.bent & ~exact
        self._products(exact & terms.are(PRODUCT))
        self._listed_curves(exact & terms.are_curves)
        self._maxima(varying & terms.are(MAXIMUM))
        self._jumps(terms.at(varying & terms.are(NEGATIVE)), terms.at(varying & terms.are(FLOOR)))

    def milp(self) -> Milp:
        cost, lower, upper, integer = map(np.concatenate, zip(*self._columns, strict=True))
        return Milp(cost, Box(lower, upper), integer, joined(self._rows))

    def add(self, rows: LinearRows) -> None:
        self._rows.append(rows)

    def envelop(self) -> None:
        """McCormick's planes for the loose products, and chords for the loose curves that bend one way."""
        terms, box, (above, below, shape) = self._model.terms, self._box, self._sides
        at = self.loose & terms.are(PRODUCT)
        self._mccormick(
            terms.w[at], terms.a[at], terms.b[at], box.at(terms.a[at]), box.at(terms.b[at]), above[at], below[at]
        )
        at = self.loose & terms.are_curves & box.fixed[terms.b] & (shape.convex | shape.concave)
        curves, (low, high) = terms.at(at), box.at(terms.a[at])
        at_low, at_high = (curves.values(end, box.lower[curves.b]) for end in (low, high))
        slope = (at_high - at_low) / (high - low)
        self._planes(shape.concave[at], shape.convex[at], at_low - slope * low, (curves.w, 1), (curves.a, -slope))

    def linearise(self, z: Floats, penalty: float | None) -> None:
        """Each loose term's tangent plane at `z`. With a `penalty`, a term may leave its plane at that cost."""
        terms, above, below = self._model.terms.at(self.loose), *(side[self.loose] for side in self._sides[:2])
        value, a, b = terms.partials(z[terms.a], z[terms.b])[:3]
        entries = [(terms.w, 1), (terms.a, -a), (terms.b, -b)]
        if penalty is not None:
            cost = penalty / np.maximum(np.abs(np.nan_to_num(value)), 1)
            entries += [(self._new(cost, 0, np.inf, False), sign) for sign in (1, -1)]
        self._planes(above, below, value - a * z[terms.a] - b * z[terms.b], *entries)

    def add_no_good_cut(self, columns: Indices, values: Floats, least: float, most: float = np.inf) -> None:
        """From `least` to `most` of these two-valued columns must differ from `values`. A `most` is local branching."""
        signs = np.where(values <= self._box.lower[columns], 1.0, -1.0)
        limits = np.array([[least], [most]]) + signs @ values
        self.add(LinearRows(np.zeros(len(columns), np.intp), columns, signs, *limits))

    def _new(self, cost: Floats, lower: Any, upper: Any, integer: bool) -> Indices:
        self._columns.append(tuple(np.broadcast_arrays(cost, lower, upper, integer)))
        self._count += len(cost)
        return np.arange(self._count - len(cost), self._count)

    def _planes(self, above: Any, below: Any, level: Any, *entries: tuple[Indices, Any]) -> None:
        """Rows in which the sum of the entries is at least `level` where `above`, and at most that where `below`.

        An entry is a column and a coefficient for each row. A row with a number that is not finite is left out.
        """
        columns = np.array([column for column, _ in entries])
        level, above, below, *weights = np.broadcast_arrays(level, above, below, *(w for _, w in entries), columns[0])[
            :-1
        ]
        values = np.array(weights, float)
        kept = (above | below) & np.isfinite(level) & np.isfinite(values).all(axis=0)
        limits = np.where(above, level, -np.inf)[kept], np.where(below, level, np.inf)[kept]
        self.add(
            LinearRows(
                np.tile(np.arange(kept.sum()), len(entries)), columns[:, kept].ravel(), values[:, kept].ravel(), *limits
            )
        )

    def _mccormick(self, w: Indices, a: Indices, b: Indices, of_a: Box, of_b: Box, above: Flags, below: Flags) -> None:
        for at_a, at_b, is_under in ((0, 0, True), (1, 1, True), (0, 1, False), (1, 0, False)):
            p, q = of_a[at_a], of_b[at_b]
            self._planes(above & is_under, below & (not is_under), -p * q, (w, 1), (a, -q), (b, -p))

    def _products(self, which: Flags) -> None:
        """A factor is fixed, has two values, or is spelt out in bits."""
        box, terms, above, below = self._box, self._model.terms.at(which), *(side[which] for side in self._sides[:2])
        span = np.where(self._model.whole | box.fixed, box.upper - box.lower, np.inf)
        first = span[terms.a] <= span[terms.b]
        w, a, b = terms.w, np.where(first, terms.a, terms.b), np.where(first, terms.b, terms.a)
        at = span[a] == 0
        self._planes(above[at], below[at], 0.0, (w[at], 1), (b[at], -box.lower[a[at]]))
        at = span[a] == 1
        self._mccormick(w[at], a[at], b[at], box.at(a[at]), box.at(b[at]), above[at], below[at])
        w, a, b, above, below = (part[span[a] > 1] for part in (w, a, b, above, below))
        self._mccormick(w, a, b, box.at(a), box.at(b), above, below)
        factors, factor_of = np.unique(a, return_inverse=True)
        spelling, total = [(factors, np.ones(len(factors)))], [(w, np.ones(len(w))), (b, -box.lower[a])]
        for weight in 2.0 ** np.arange(int(span[factors].max(initial=0)).bit_length()):
            has = span[factors] >= weight
            bits, parts, at = factors.copy(), w.copy(), has[factor_of]
            bits[has] = self._new(np.zeros(has.sum()), 0, 1, True)
            of_b = box.at(b[at])
            parts[at] = self._new(np.zeros(at.sum()), np.minimum(of_b.lower, 0), np.maximum(of_b.upper, 0), False)
            self._mccormick(
                parts[at],
                bits[factor_of][at],
                b[at],
                Box(np.zeros(at.sum()), np.ones(at.sum())),
                of_b,
                above[at],
                below[at],
            )
            spelling.append((bits, -weight * has))
            total.append((parts, -weight * at))
        self._planes(True, True, box.lower[factors], *spelling)
        self._planes(above, below, 0.0, *total)

    def _listed_curves(self, which: Flags) -> None:
        """A whole operand gets a binary for each of its values."""
        box, terms = self._box, self._model.terms.at(which)
        operands, operand_of = np.unique(terms.a, return_inverse=True)
        (low, high), one = box.at(operands), np.ones(len(operands))
        chosen: list[Any] = [(operands, 0 * one)]
        spelling: list[Any] = [(operands, one)]
        total = [(terms.w, one[operand_of])]
        for k in range(int(np.max(high - low + 1, initial=0))):
            has, picks = low + k <= high, operands.copy()
            picks[has] = self._new(np.zeros(has.sum()), 0, 1, True)
            chosen.append((picks, 1.0 * has))
            spelling.append((picks, -k * has))
            heights = terms.values(np.minimum(low + k, high)[operand_of], box.lower[terms.b])
            total.append((picks[operand_of], -heights * has[operand_of]))
        self._planes(True, True, 1.0, *chosen)
        self._planes(True, True, low, *spelling)
        self._planes(True, True, 0.0, *total)

    def _maxima(self, which: Flags) -> None:
        terms = self._model.terms.at(which)
        for operand in (terms.a, terms.b):
            self._planes(True, False, 0.0, (terms.w, 1), (operand, -1))
        terms = self._model.terms.at(which & self._sides.below)
        a, b, second = self._box.at(terms.a), self._box.at(terms.b), self._new(np.zeros(len(terms)), 0, 1, True)
        self._planes(False, True, 0.0, (terms.w, 1), (terms.a, -1), (second, -np.maximum(b.upper - a.lower, 0)))
        lead = np.maximum(a.upper - b.lower, 0)
        self._planes(False, True, lead, (terms.w, 1), (terms.b, -1), (second, lead))

    def _jumps(self, signs: Terms, floors: Terms) -> None:
        """At the jump itself and within its margin either value is allowed, unless the operand is whole."""
        (low, high), edge = self._box.at(signs.a), np.minimum(signs.p, 0)
        self._planes(True, False, edge, (signs.a, 1), (signs.w, edge - low))
        self._planes(False, True, high, (signs.a, 1), (signs.w, high + signs.p))
        margin = np.maximum(-floors.p, 0)
        self._planes(True, False, -margin, (floors.a, 1), (floors.w, -1))
        self._planes(False, True, 1 + margin, (floors.a, 1), (floors.w, -1))
