"""The one stopping rule. Each method gives it numbers in its own unit of work, and says what its trials are.

A *trial* is one short search, and a *return* is a trial that began away from the best point and came to it. If a better
point drew trials as often as the best one does, then k returns in a row would have a chance of 2⁻ᵏ. Where returns are
rare, the search waits: a best point that took long to find suggests that a better one would take longer.

It is plain arithmetic, so it serves Python's numbers, NumPy and JAX alike.
"""

import math
from typing import Any, NamedTuple


class Progress(NamedTuple):
    improved_at: Any  # The work when the best point last became clearly better,
    trials: Any  # and the trials
    returns: Any  # and returns since then.

    def after(self, work: Any, improved: Any, trials: Any, returns: Any = 0) -> "Progress":
        kept = improved == 0
        at = self.improved_at * kept + work * improved
        return Progress(at, (self.trials + trials) * kept, (self.returns + returns) * kept)


class Rule(NamedTuple):
    wait: Any  # Work without improvement,
    times_as_long: float = 2  # and this many times the work that the last improvement took,
    least_trials: float = 0  # in which there are at least so many trials.
    most_trials: float = math.inf  # So many end the search, whatever their work.
    returns: Any = math.inf
    trials_per_return: float = math.inf  # Among many trials a few return by luck, so these ask for one more.

    def has_waited(self, progress: Progress, work: Any, patience: Any = 1, violation: Any = 0) -> Any:
        """It waits twice as long for a feasible point, and half as long for a finite one."""
        patience = patience * (1 + (violation > 0) - 1.5 * (violation == math.inf))
        is_long = work - progress.improved_at >= patience * (self.wait + self.times_as_long * progress.improved_at)
        return (is_long & (progress.trials >= self.least_trials)) | (progress.trials >= patience * self.most_trials)

    def has_returned(self, progress: Progress, patience: Any) -> Any:
        return progress.returns >= patience * self.returns + progress.trials / self.trials_per_return
