"""The one definition of "feasible": a point's violation is 0, and its objective is finite."""

from typing import Any, NamedTuple

import numpy as np

from jaxeda.core.arrays import xp
from jaxeda.errors import InputError
from jaxeda.model.tolerances import Default
from jaxeda.model.variables import Floats


def violation_of(breaches: Any, tolerances: Any, axis: int | None = None, numpy: Any = xp) -> Any:
    """The sum of the breaches beyond tolerance. A breach is an inequality's value, or the size of an equality's."""
    return numpy.sum(numpy.where(breaches <= tolerances, 0, breaches - tolerances), axis=axis)


class Constraints(NamedTuple):
    """The names and the tolerance of each kind. Their values come as one array, with the inequalities first.

    `narrowing` has a factor for each one's tolerance on its last axis, or is None.
    """

    inequalities: list[str]
    equalities: list[str]
    inequality_tolerance: float
    equality_tolerance: float
    narrowing: Any = None

    def violation(self, values: Floats) -> Floats:
        """Along the last axis."""
        with np.errstate(all="ignore"):
            return np.asarray(violation_of(self.breaches(values), self.tolerances, -1, np))

    def broken(self, values: Floats) -> dict[str, float]:
        """By name, the breach of each constraint of one point that is beyond its tolerance or NaN."""
        found: dict[str, float] = {}
        names = self.inequalities + self.equalities
        for name, breach, tolerance in zip(names, self.breaches(values), self.tolerances, strict=True):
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

    @property
    def tolerances(self) -> Floats:
        counts = [len(self.inequalities), len(self.equalities)]
        tolerances = np.repeat([self.inequality_tolerance, self.equality_tolerance], counts)
        return tolerances if self.narrowing is None else tolerances * self.narrowing

    def breaches(self, values: Floats) -> Floats:
        return np.where(np.arange(values.shape[-1]) >= len(self.inequalities), np.abs(values), values)

    def are_in_doubt(self, values: Floats) -> Any:
        """Which constraints of one point hold only by a default tolerance, which may be too wide for them."""
        return self.are_default & (self.breaches(values) > 0) & (self.breaches(values) <= self.tolerances)

    def narrowed(self, narrowing: Any) -> "Constraints":
        """A tolerance that the user has given stays as it is."""
        return self._replace(narrowing=np.where(self.are_default, narrowing, 1))

    @property
    def are_default(self) -> Any:
        kinds = [isinstance(each, Default) for each in (self.inequality_tolerance, self.equality_tolerance)]
        return np.repeat(kinds, [len(self.inequalities), len(self.equalities)])
