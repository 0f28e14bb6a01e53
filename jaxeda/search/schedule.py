"""The one restart schedule: each kind of search gets a share of the work, by what it has lately gained."""

from typing import Any, NamedTuple

import numpy as np

from jaxeda.core.arrays import filled, xp

_MEMORY_OF_WORK, _MEMORY_OF_GAINS = 0.97, 0.9  # What is left of each after a turn.


class Schedule(NamedTuple):
    """For each kind of search."""

    spent: Any
    gained: Any

    @classmethod
    def first(cls, kinds: int) -> "Schedule":
        return cls(filled(kinds), filled(kinds))

    def after(self, kind: Any, work: Any, gain: Any = 0) -> "Schedule":
        is_own = np.arange(len(self.spent)) == kind
        return Schedule(_MEMORY_OF_WORK * self.spent + is_own * work, _MEMORY_OF_GAINS * self.gained + is_own * gain)

    def next(self, least_shares: Any) -> Any:
        """The kind that is furthest behind. The best earner gets 1 more than its least share. A 0 rules one out."""
        rates = self.gained / (self.spent + 1)
        shares = least_shares + rates / xp.where(xp.max(rates) > 0, xp.max(rates), 1)
        return xp.where(least_shares > 0, self.spent / shares, np.inf).argmin()
