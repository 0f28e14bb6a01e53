"""What a run's bound says of the point that is reported."""

import numpy as np

from jaxeda.methods.mip import BEYOND
from jaxeda.model.variables import Floats


def settled(
    bound: Floats, objective: Floats, violation: Floats, together: int, resolution: float
) -> tuple[Floats, Floats]:
    """The bound to report and the gap to it, each NaN if there is none. All are for minimising, and each group
    of `together` runs has one bound. A gap within `resolution` counts as none.

    A point may pass a bound by a trace, through its constraints' tolerances. One that passes it by more refutes the
    proof, and there is then no bound.
    """
    reached = np.where(violation == 0, objective, np.nan)
    least = np.repeat(np.fmin.reduce(reached.reshape(-1, together), axis=1), together)
    bound = np.repeat(bound.reshape(-1, together).max(axis=1), together)
    with np.errstate(all="ignore"):
        refuted = bound - least > BEYOND * np.abs(bound) + resolution
        bound = np.where(np.isfinite(bound) & ~refuted, np.fmin(bound, least), np.nan)
        return bound, np.where(reached - bound <= resolution, 0.0, (reached - bound) / np.abs(reached))
