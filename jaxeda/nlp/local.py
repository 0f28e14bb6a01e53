"""What is asked of a local solve, and what it answers.

`interior_point`, `sparse` and `first_order` each have a function `solve(problem, task)`. It moves the reals, and holds
the discrete variables, unless the sparse problem has relaxed them. All but the sparse one take a start in each column.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

EXACT, ROUGH = 1e-10, 1e-6


class Task(NamedTuple):
    x: Any
    barrier: float = 1e-5  # The first. 1e-4 keeps a solve near its start, and 0.1 lets it move far.
    accuracy: float = EXACT  # As a share of the objective.
    cutoff: Any = np.inf  # It may end early if it cannot beat this.
    most_iterations: Any = 150


class Outcome(NamedTuple):
    x: Any
    objective: Any
    breach: Any  # Over all rows, each in units of its own slope. It is infinite if the solve has failed.
    multipliers: Any  # Of the rows, beginning with the objective's 1.
    iterations: Any
    operations: float = 0  # About the arithmetic of them all, where that does not follow from the sizes.


Solver = Callable[[Any, Task], Outcome]
