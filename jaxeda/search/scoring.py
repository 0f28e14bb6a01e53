"""Evaluate some points, with what each spends of a narrow tolerance."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxeda.core.arrays import stored, xp
from jaxeda.model.feasibility import violation_of
from jaxeda.model.model import Model
from jaxeda.nlp.elastic import NARROW
from jaxeda.search.order import Points

_UNSPENT = 1e-13  # A breach up to this is the rounding of the model itself.


class Candidates(NamedTuple):
    """`spent` sums each point's breaches of the constraints with a narrow tolerance."""

    points: Points
    spent: Array
    is_spending: Array  # Whether any of them is more than rounding.

    def part(self, start: int, stop: int | None) -> "Candidates":
        return Candidates(
            Points(*(part[..., start:stop] for part in self.points)),
            self.spent[start:stop],
            self.is_spending[start:stop],
        )

    def without_tolerance(self) -> Points:
        spending = (self.points.violation == 0) & self.is_spending
        return self.points._replace(violation=xp.where(spending, self.spent, self.points.violation))


def evaluate(model: Model, x: Array, wanted: Array) -> Candidates:
    """Points that are not `wanted` get the worst score."""
    rows = stored(model.rows(x))
    sides, tolerances = model.sides(rows), model.tolerances()
    counted = wanted & xp.all(xp.isfinite(rows), axis=0)
    violation = violation_of(sides, tolerances, 0)
    spent = xp.sum(xp.where(tolerances <= NARROW, xp.maximum(sides, 0.0), 0.0), axis=0)
    is_spending = xp.any((tolerances <= NARROW) & (sides > model.narrowed(_UNSPENT)), axis=0)
    objective, violation, spent = stored([xp.where(counted, part, np.inf) for part in (rows[0], violation, spent)])
    return Candidates(Points(x, objective, violation), spent, stored(is_spending))
