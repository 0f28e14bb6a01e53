"""A dive: fix the integers of a relaxed point a few at a time, with a local solve after each step."""

from collections.abc import Callable

import numpy as np

from jaxeda.methods.mip import polishing, tuning
from jaxeda.methods.mip.effort import Effort
from jaxeda.methods.mip.presolved import PresolvedModel
from jaxeda.model.variables import Floats
from jaxeda.symbolic.linear import Box, Indices

Relaxed = Callable[[Box, Floats, float, int], Floats]  # From a box, a start, a barrier and the most iterations.


def dive(
    presolved: PresolvedModel, effort: Effort, solve_relaxation: Relaxed, box: Box, z: Floats, work: float
) -> Floats:
    """A point in `box` whose integers are nearly whole, from the relaxed point `z`. After `work` it hurries."""
    random, late = effort.random, effort.work + work
    eagerness = random.uniform(*tuning.SHARES_ROUNDED)
    while not effort.is_stopped():
        open_ = presolved.integers[~box.fixed[presolved.integers]]
        fraction = z[open_] - np.floor(z[open_] + 1e-3)
        if not np.any(fraction > 2e-3):
            break
        # Rounding up the largest fractions settles one-hot groups soonest.
        order = open_[np.argsort(-fraction * random.uniform(0.6, 1, len(open_)))][: np.sum(fraction > 2e-3)]
        if hurries := effort.work > late:
            eagerness = tuning.SHARE_IN_A_HURRY if effort.work < late + work else 1e9
        batch = order[: int(eagerness * np.sum(fraction > 0.1)) + 1][: None if hurries else tuning.MOST_ROUNDED]
        wanted = z.copy()
        wanted[batch] = np.where(z[batch] % 1 > tuning.LEAST_TO_ROUND_UP, np.ceil(z[batch]), np.floor(z[batch]))
        box = _rounded(presolved, effort, box, batch, wanted, effort.work + tuning.WORK_PER_DIVE / 2)
        z = solve_relaxation(box, z, tuning.POLISHING_BARRIER, tuning.MOST_ITERATIONS_IN_A_DIVE)
    return np.clip(z, *box)


def _rounded(presolved: PresolvedModel, effort: Effort, box: Box, columns: Indices, wanted: Floats, late: float) -> Box:
    """With the columns fixed as `wanted`. If propagation refutes that, halving finds those to put elsewhere."""
    where = np.isin(np.arange(len(wanted)), columns)
    if effort.work > late or effort.is_stopped() or box.fixed[columns].all():
        return box.fixing(where, wanted)
    if (narrower := polishing.tighten_bounds(presolved, effort, box.fixing(where, wanted))) is not None:
        return narrower
    if len(columns) > 1:
        for half in np.array_split(columns, 2):
            box = _rounded(presolved, effort, box, half, wanted, late)
        return box
    other = box.fixing(where, np.where(wanted > box.lower, wanted - 1, wanted + 1))
    return polishing.tighten_bounds(presolved, effort, other) or box.fixing(where, wanted)
