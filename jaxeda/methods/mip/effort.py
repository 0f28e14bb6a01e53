"""What a worker has spent. *Work* is counted and not timed, so that a solve repeats; a unit is about a second.

The rates are fitted to the times of HiGHS and of the local solve on MINLPLib's models.
"""

import math
import threading
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxeda.methods.mip.options import Options

EVALUATIONS_PER_ITERATION = 10  # Sparse derivatives cost a few evaluations, however many variables there are.


class Limits(NamedTuple):
    """The `halt` event and the `deadline` cut a round short."""

    allowance: int  # Of evaluations.
    target: float  # A feasible objective that is good enough.
    deadline: float
    halt: threading.Event
    seconds: float = math.inf  # The time limit, if one master may be kept to a share of it.
    options: Options = Options()


@dataclass
class Effort:
    random: np.random.Generator
    limits: Limits
    work: float = 0.0
    evaluations: int = 0

    def is_stopped(self) -> bool:
        return self.limits.halt.is_set() or time.perf_counter() >= self.limits.deadline

    @property
    def options(self) -> Options:
        return self.limits.options

    @property
    def left(self) -> int:
        return self.limits.allowance - self.evaluations

    def of_milp(self, entries: int, iterations: int) -> None:
        size = math.sqrt(entries)
        self.work += 0.008 + 8e-5 * size + iterations * (8e-6 + 1.5e-6 * size) + 5e-5 * min(iterations, 1000)

    def of_nodes(self, count: int) -> None:
        """Those that took no simplex iteration, as in a tree over one wide integer."""
        self.work += 1.4e-4 * count

    def of_lp(self, entries: int, iterations: int) -> None:
        self.work += 1e-3 + 7e-7 * entries + iterations * (3.5e-6 + 1e-9 * entries) + 2.7e-5 * min(iterations, 1000)

    def of_newton(self, entries: int, iterations: int, operations: float) -> None:
        self.work += 0.002 + iterations * (5e-4 + 2e-7 * entries) + 1e-9 * operations
        self.evaluations += EVALUATIONS_PER_ITERATION * iterations

    def of_arrays(self, calls: float, numbers: float) -> None:
        self.work += 2e-6 * calls + 3e-9 * numbers
