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

    def shares(self, least: Any) -> Any:
        """The best earner gets 1 more than its least share."""
        rates = self.gained / (self.spent + 1)
        return least + rates / xp.where(xp.max(rates) > 0, xp.max(rates), 1)

    def next(self, least_shares: Any) -> Any:
        """The kind that is furthest behind its share. A least share of 0 rules a kind out."""
        return xp.where(least_shares > 0, self.spent / self.shares(least_shares), np.inf).argmin()
