"""What other methods and the results ask of a presolved model. HiGHS and SciPy's sparse matrices load only then."""

import threading

import numpy as np

from jaxeda.core.arrays import on_host
from jaxeda.methods.mip import tangents
from jaxeda.methods.mip.effort import Effort, Limits
from jaxeda.methods.mip.presolved import Point, PresolvedModel
from jaxeda.model.space import Space
from jaxeda.model.variables import Floats
from jaxeda.symbolic.lifted import Lifted

_EVALUATIONS_TO_POLISH, _BARRIER = 2000, 1e-6


def polished(presolved: PresolvedModel, x: Floats, deadline: float) -> Point:
    """The best point near the flat point `x`, with its integers."""
    from jaxeda.methods.mip import polishing

    effort = Effort(np.random.default_rng(0), Limits(_EVALUATIONS_TO_POLISH, -np.inf, deadline, threading.Event()))
    with on_host():
        z = presolved.columns_at(np.asarray(presolved.space.snap(x[:, None]))[:, 0])  # type: ignore[arg-type]
        return polishing.polish(presolved, effort, z, _BARRIER)


def checked(
    presolved: PresolvedModel, best: Point, bound: float, cuts: tangents.Tangents = tangents.NONE
) -> tuple[str, Point]:
    """Why the bound does not stand, or "", and the best point seen."""
    from jaxeda.methods.mip import proof_check

    with on_host():
        return proof_check.check(presolved, cuts, best, bound)


def marginals(model: Lifted, declared: Space, x: Floats, constraints: int) -> Floats:
    """As in `duals.py`."""
    from jaxeda.methods.mip import duals

    with on_host():
        return duals.marginals(model, declared, x, constraints)
