"""What a run's bound says of the point that is reported."""

import numpy as np

from jaxeda.algorithms.base import GAP
from jaxeda.model.variables import Floats


def settled(bound: Floats, objective: Floats, violation: Floats, together: int) -> tuple[Floats, Floats]:
    """The bound to report and the gap to it, each NaN if there is none. All are for minimising, and each group
    of `together` runs has one bound.

    A point may pass a bound by a little, through its constraints' tolerances. One that passes it by more casts doubt
    on the proof, and there is then no bound.
    """
    reached = np.where(violation == 0, objective, np.nan)
    least = np.repeat(np.fmin.reduce(reached.reshape(-1, together), axis=1), together)
    with np.errstate(all="ignore"):
        doubtful = bound - least > GAP * np.maximum(np.abs(least), 1e-2)
        bound = np.where(np.isfinite(bound) & ~doubtful, np.fmin(bound, least), np.nan)
        # The search and the fresh evaluation of its point may round differently.
        bound = np.where(least - bound <= 1e-14, least, bound)
        return bound, np.where(reached == bound, 0.0, (reached - bound) / np.abs(reached))
