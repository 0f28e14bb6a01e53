"""From a master's point to a point of the model: sparse local solves, and the user's own verdict."""

import numpy as np

from jaxeda.algebra import presolve
from jaxeda.algebra.linear import Box
from jaxeda.hybrid import rounding
from jaxeda.local import sparse
from jaxeda.local.sparse import Manner
from jaxeda.local.subproblem import Subproblem
from jaxeda.milp import tuning
from jaxeda.milp.effort import EVALUATIONS_PER_ITERATION, Effort
from jaxeda.milp.setting import Point, Setting
from jaxeda.model.variables import Floats

_CLEAR_OF_A_JUMP = 1e-9
_NEARLY = 1e-3


def narrowed(setting: Setting, effort: Effort, box: Box, exactly: bool = False) -> Box | None:
    effort.of_arrays(1500, 150 * setting.entries)
    return presolve.narrowed(
        setting.model, setting.one_sided_aims if exactly else setting.one_sided, box, setting.slivers
    )


def locally_best(setting: Setting, effort: Effort, box: Box, z: Floats, manner: Manner) -> tuple[Floats, float]:
    """The columns at which a local solve from `z` ends, and how far they are from feasible."""
    model, z = setting.model, np.clip(z, *box)
    problem = Subproblem(model, presolve.tightened(setting.aims, box, model.integer), box, ~setting.sides.below)
    most = min(manner.most_iterations, (effort.left - rounding.VARIANTS) // EVALUATIONS_PER_ITERATION - 1)
    if not len(problem.columns) or most < 1:
        return z, 0.0
    price = effort.random.choice(tuning.PRICES) if setting.hard.any() else manner.price
    manner = manner._replace(cutoff=manner.cutoff - model.offset, most_iterations=most, price=price)
    outcome = sparse.solve(problem, z[problem.columns], manner, effort.is_stopped)
    effort.of_newton(len(problem.jacobian[0]) + 3 * len(problem.columns), outcome.iterations, outcome.operations)
    z[problem.columns] = outcome.x
    return z, outcome.breach


def polished(setting: Setting, effort: Effort, z: Floats, barrier: float, cutoff: float = np.inf) -> Point:
    """The best point near `z` with its integers."""
    z = np.where(setting.model.integer, np.round(z), z)
    fixed = setting.box.fixing(setting.model.integer, z)
    box = _clear_of_jumps(setting, narrowed(setting, effort, fixed, exactly=True) or fixed)
    end, breach = locally_best(setting, effort, box, z, Manner(barrier, cutoff=cutoff))
    point = judged(setting, effort, end)
    if point.violation > 0 and 0 < breach < _NEARLY and point.objective < cutoff:  # Scaling anew often mends it.
        again = locally_best(setting, effort, box, point.z, Manner(1e-7, most_iterations=40))[0]
        point = min(point, judged(setting, effort, again), key=lambda point: point.rank)
    if point.violation > 0 and (unpolished := judged(setting, effort, z)).violation == 0:
        return unpolished
    return point


def _clear_of_jumps(setting: Setting, box: Box) -> Box:
    """On the very edge of a jump, rounding would decide which side a point is on."""
    operands = setting.jumps.a
    low, high = box.at(operands)
    margin = np.minimum(_CLEAR_OF_A_JUMP * np.clip(np.minimum(np.abs(low), np.abs(high)), 1, 1e9), (high - low) / 4)
    lower, upper = box.lower.copy(), box.upper.copy()
    lower[operands], upper[operands] = low + margin, high - margin
    return Box(lower, upper)


def judged(setting: Setting, effort: Effort, z: Floats) -> Point:
    """The best of some tidied versions of the point, and the tidiest of those that are as good as each other."""
    space, x = setting.space, z[: setting.model.variables, None]
    if effort.left < rounding.VARIANTS:
        return Point(z, np.inf, np.inf)
    x = space.snap(rounding.variants(space, x) if space.reals else x)  # type: ignore[assignment,arg-type]
    objective, violation = setting.scores(setting.evaluate(x))
    effort.evaluations += len(objective)
    effort.of_arrays(500, 30 * setting.entries)
    points = [setting.columns_at(point) for point in x.T]
    spent = np.array([_spent(setting, point) for point in points])
    charged = objective + (np.abs(objective) + setting.unit) * (1e3 * spent + 1e-10 * np.arange(len(spent)))
    at = np.lexsort((charged, violation))[0]
    return Point(points[at], float(objective[at]), float(violation[at]))


def _spent(setting: Setting, z: Floats) -> float:
    """How much of a narrow tolerance the point uses."""
    values = setting.aims.times(z)
    return float(np.maximum(np.maximum(values - setting.aims.upper, setting.aims.lower - values), 0).max(initial=0))
