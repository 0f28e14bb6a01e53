"""Move an answer back from the edge of a jump, so that it stays on its side when it is rounded to float32."""

from collections.abc import Callable

import numpy as np

from jaxeda.model.flat import FlatProblem
from jaxeda.model.model import Model
from jaxeda.model.variables import Floats

_CLEARANCE = 2.5e-7  # As a share of the real: a few of float32's roundings, of the real and of the threshold.
_MOST_REALS = 500  # Each takes four evaluations.
COST = 1e-6  # Of the objective, or absolutely below 1.


def cleared(
    problem: FlatProblem, model: Model, evaluate: Callable[[Floats], Floats], x: Floats, rows: Floats, cost: float
) -> tuple[Floats, Floats]:
    """A feasible point and its rows, with each real clear of a jump if the objective rises by no more than `cost`."""
    space, reals = model.space, x[: model.space.reals]
    candidates = np.flatnonzero(reals.astype(np.float32) != reals)[:_MOST_REALS]
    if not len(candidates):
        return x, rows
    steps = np.zeros((len(candidates), len(x)))
    steps[np.arange(len(candidates)), candidates] = _CLEARANCE * np.abs(x[candidates])
    trials = np.clip(x + np.array([1, 2, -1, -2])[:, None, None] * steps, space.lower, space.upper)
    with np.errstate(invalid="ignore"):
        changes = np.abs(evaluate(trials.reshape(-1, len(x))) - rows).reshape(2, 2, len(candidates), -1)
    # A slope changes a row twice as much over twice the step, and a jump does not.
    near, far = changes[:, 0], changes[:, 1]
    above, below = np.any((near > 0.9 * far) & (near > 100 * near[::-1] + 1e-12 * np.abs(rows)), axis=-1)
    moves, limit = ((below * 1.0 - above)[:, None] * steps)[above != below], rows[0] + cost
    for move in moves:
        (found,) = evaluate((trial := np.clip(x + move, space.lower, space.upper))[None])
        if problem.verdict(found, model)[1] == 0 and found[0] <= limit:
            x, rows = trial, found
    return x, rows
