"""The one definition of "feasible": a point's violation is 0, and its objective is finite."""

from typing import Any, NamedTuple

import numpy as np

from jaxeda.arrays import xp
from jaxeda.errors import InputError
from jaxeda.model.variables import Floats


def violation_of(breaches: Any, tolerances: Any, axis: int | None = None, numpy: Any = xp) -> Any:
    """The sum of the breaches beyond tolerance. A breach is an inequality's value, or the size of an equality's."""
    return numpy.sum(numpy.where(breaches <= tolerances, 0, breaches - tolerances), axis=axis)


class Constraints(NamedTuple):
    """The names and the tolerance of each kind. Their values come as one array, with the inequalities first."""

    inequalities: list[str]
    equalities: list[str]
    inequality_tolerance: float
    equality_tolerance: float

    def violation(self, values: Floats) -> Floats:
        """Along the last axis."""
        with np.errstate(all="ignore"):
            return np.asarray(violation_of(*self._breaches(values), -1, np))

    def broken(self, values: Floats) -> dict[str, float]:
        """By name, the breach of each constraint of one point that is beyond its tolerance or NaN."""
        found: dict[str, float] = {}
        for name, breach, tolerance in zip(self.inequalities + self.equalities, *self._breaches(values), strict=True):
            if not breach <= tolerance:
                found[name] = found.get(name, 0.0) + float(breach)
        return found

    def by_name(self, values: Any) -> dict[str, Any]:
        """Those that share a name, as the two sides of a range do, are summed."""
        found: dict[str, Any] = {}
        for name, value in zip(self.inequalities + self.equalities, values, strict=True):
            found[name] = found[name] + value if name in found else value
        return found

    def columns_among(self, inequalities: list[str], equalities: list[str]) -> list[int]:
        """Where the objective and each of these constraints are, in rows that have the same ones in another order."""
        columns = [0]
        for role, own, given in (
            ("inequalities", self.inequalities, inequalities),
            ("equalities", self.equalities, equalities),
        ):
            if sorted(own) != sorted(given):
                raise InputError(
                    f"every point needs the same {role}, but they were {sorted(own)} and are now {sorted(given)}; "
                    "for a point that fails, give None as the objective in the place of a penalty"
                )
            columns += [len(columns) + (i if own == given else given.index(name)) for i, name in enumerate(own)]
        return columns

    def _breaches(self, values: Floats) -> tuple[Floats, Floats]:
        equality = np.arange(values.shape[-1]) >= len(self.inequalities)
        tolerances = np.where(equality, self.equality_tolerance, self.inequality_tolerance)
        return np.where(equality, np.abs(values), values), tolerances
