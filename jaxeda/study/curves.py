"""Anytime performance, as COCO and IOHprofiler measure it: best-so-far curves, and when they reach a set of targets.

Hansen, Auger, Brockhoff and Tušar (2022), "Anytime performance assessment in blackbox optimization benchmarking".
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxeda.model.variables import Floats
from jaxeda.run import history

_MARKS_PER_DECADE = 40
_TARGETS_PER_DECADE, _DECADES_OF_TARGETS = 5, 6


def logarithmic_marks(budget: int) -> Floats:
    """The counts of evaluations at which curves are sampled: round numbers about 6% apart, and the budget."""
    exponents = np.arange(math.ceil(_MARKS_PER_DECADE * math.log10(budget))) / _MARKS_PER_DECADE
    marks = np.round([float(f"{10**exponent:.2g}") for exponent in exponents])
    return np.unique(np.append(marks[marks < budget], budget))


def linear_marks(budget: int) -> Floats:
    """Those of study folders of versions 1 and 2."""
    return np.arange(1, 101) * budget / 100


def targets_for(tolerance: float) -> Floats:
    """Errors from a million times the success tolerance down to the tolerance itself."""
    return tolerance * 10 ** (np.arange(_TARGETS_PER_DECADE * _DECADES_OF_TARGETS, -1, -1) / _TARGETS_PER_DECADE)


@dataclass(frozen=True, eq=False)
class Curves:
    """The runs of one algorithm on one problem, over time.

    Attributes:
        evaluations: The counts of evaluations at which the runs were sampled.
        error: (runs, samples). How far each run's best feasible point falls short of the optimum, and infinity until
            it has one.
        spent: How many evaluations each run made in all.
        targets: Errors to reach, from the easiest to the success tolerance.
    """

    evaluations: Floats
    error: Floats
    spent: NDArray[np.int64]
    targets: Floats

    def quantiles(self, shares: Any = (0.25, 0.5, 0.75)) -> Floats:
        """(shares, samples). Quantiles of the error over the runs."""
        return np.nan_to_num(history.quantiles(self.error, list(shares)), nan=np.inf)

    @functools.cached_property
    def running_times(self) -> Floats:
        """(runs, targets). The evaluations by which each run had reached each target, or infinity if it never did."""
        first = np.stack([np.sum(self.error > target, axis=1) for target in self.targets], axis=1)
        sampled = np.minimum(np.append(self.evaluations, np.inf)[first], self.spent[:, None])
        return np.where(first < len(self.evaluations), sampled, np.inf)

    @property
    def expected_running_times(self) -> Floats:
        """For each target, the evaluations that all runs spent without it, divided by the runs that reached it."""
        reached = np.isfinite(self.running_times)
        with np.errstate(divide="ignore"):
            return np.where(reached, self.running_times, self.spent[:, None]).sum(axis=0) / reached.sum(axis=0)

    @property
    def targets_reached(self) -> Floats:
        """At each sample, the share of all pairs of a run and a target in which the run has reached the target."""
        return np.mean([np.mean(self.error <= target, axis=0) for target in self.targets], axis=0)
