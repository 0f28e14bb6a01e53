"""The multipliers of a large model, as the duals of its linearisation in a small box round the answer.

That linear program's dual fits the objective's gradient by those of the active constraints, with the right signs.
"""

import threading

import numpy as np

from jaxeda.algebra import convexity
from jaxeda.algebra.lifted import Lifted
from jaxeda.algebra.linear import Box
from jaxeda.algebra.terms import FLOOR, MAXIMUM, NEGATIVE
from jaxeda.milp import highs
from jaxeda.milp.effort import Effort, Limits
from jaxeda.milp.master import Master
from jaxeda.model.variables import Floats

_REACH = 1e-3
_LEEWAY = 1e-5  # Beyond a variable's bounds, which may only repeat a row, so that the row binds first.


def marginals(model: Lifted, x: Floats, constraints: int) -> Floats:
    """For each constraint, the change in the objective for a unit of slack. NaN if the program fails."""
    z, terms = model.completed(x), model.terms
    if not np.isfinite(z).all():
        return np.full(constraints, np.nan)
    held, size = model.integer | model.box.fixed, 1 + np.abs(z)
    outer = model.box.lower - _LEEWAY * size, model.box.upper + _LEEWAY * size
    box = Box(*np.clip([z - _REACH * size, z + _REACH * size], *outer)).fixing(held, z)
    # The answer may use a tolerance, and the rows must not refuse it.
    values = model.rows.times(z)
    shift = values - np.clip(values, model.rows.lower, model.rows.upper)
    rows = model.rows._replace(lower=model.rows.lower + shift, upper=model.rows.upper + shift)
    sides = convexity.sides_of(model, box)
    master = Master(
        model, rows, box, sides._replace(above=np.ones(len(terms), bool), below=sides.below | ~terms.are(MAXIMUM))
    )
    master.loose = ~terms.are(MAXIMUM, NEGATIVE, FLOOR) & ~(box.fixed[terms.a] & box.fixed[terms.b])
    master.linearise(z, None)
    milp = master.milp()
    effort = Effort(np.random.default_rng(0), Limits(0, -np.inf, np.inf, threading.Event()))
    duals = highs.solved(milp._replace(integer=np.zeros_like(milp.integer)), effort).duals
    if duals is None:
        return np.full(constraints, np.nan)
    own = np.flatnonzero(model.origin >= 0)
    return np.bincount(model.origin[own], duals[own], constraints)  # type: ignore[return-value]
