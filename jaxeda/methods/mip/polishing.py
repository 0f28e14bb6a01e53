"""From a master's point to a point of the model: sparse local solves, and the user's own verdict."""

import numpy as np

from jaxeda.methods.mip.effort import EVALUATIONS_PER_ITERATION, Effort
from jaxeda.methods.mip.presolved import Point, PresolvedModel
from jaxeda.model.variables import Floats
from jaxeda.nlp import sparse
from jaxeda.nlp.local import Task
from jaxeda.nlp.subproblem import Subproblem
from jaxeda.search import rounding
from jaxeda.symbolic import presolve
from jaxeda.symbolic.linear import Box

_CLEAR_OF_A_JUMP = 1e-9
_NEARLY = 1e-3


def tighten_bounds(presolved: PresolvedModel, effort: Effort, box: Box, exactly: bool = False) -> Box | None:
    effort.of_arrays(1500, 150 * presolved.entries)
    return presolve.tighten_bounds(
        presolved.model, presolved.one_sided_aims if exactly else presolved.one_sided, box, presolved.slivers
    )


def solve_nlp(presolved: PresolvedModel, effort: Effort, box: Box, task: Task) -> tuple[Floats, float]:
    """The columns at which a local solve ends, and how far they are from feasible."""
    model, z = presolved.model, np.clip(task.x, *box)
    problem = Subproblem(model, presolve.tighten_big_m(presolved.aims, box, model.integer), box, ~presolved.sides.below)
    most = min(task.most_iterations, (effort.left - rounding.VARIANTS) // EVALUATIONS_PER_ITERATION - 1)
    if not len(problem.columns) or most < 1:
        return z, 0.0
    penalty = effort.random.choice(effort.options.penalties) if presolved.nonconvex.any() else sparse.PENALTY
    task = task._replace(x=z[problem.columns], cutoff=task.cutoff - model.offset, most_iterations=most)
    outcome = sparse.solve(problem, task, penalty, effort.is_stopped)
    effort.of_newton(len(problem.jacobian[0]) + 3 * len(problem.columns), outcome.iterations, outcome.operations)
    z[problem.columns] = outcome.x
    return z, outcome.breach


def polish(presolved: PresolvedModel, effort: Effort, z: Floats, barrier: float, cutoff: float = np.inf) -> Point:
    """The best point near `z` with its integers."""
    z = np.where(presolved.model.integer, np.round(z), z)
    fixed = presolved.box.fixing(presolved.model.integer, z)
    box = _clear_of_jumps(presolved, tighten_bounds(presolved, effort, fixed, exactly=True) or fixed)
    end, breach = solve_nlp(presolved, effort, box, Task(z, barrier, cutoff=cutoff))
    point = score(presolved, effort, end)
    if point.violation > 0 and 0 < breach < _NEARLY and point.objective < cutoff:  # Scaling anew often mends it.
        again = solve_nlp(presolved, effort, box, Task(point.z, 1e-7, most_iterations=40))[0]
        point = min(point, score(presolved, effort, again), key=lambda point: point.rank)
    if point.violation > 0 and (unpolished := score(presolved, effort, z)).violation == 0:
        return unpolished
    return point


def _clear_of_jumps(presolved: PresolvedModel, box: Box) -> Box:
    """On the very edge of a jump, rounding would decide which side a point is on."""
    operands = presolved.jumps.a
    low, high = box.at(operands)
    margin = np.minimum(_CLEAR_OF_A_JUMP * np.clip(np.minimum(np.abs(low), np.abs(high)), 1, 1e9), (high - low) / 4)
    lower, upper = box.lower.copy(), box.upper.copy()
    lower[operands], upper[operands] = low + margin, high - margin
    return Box(lower, upper)


def score(presolved: PresolvedModel, effort: Effort, z: Floats) -> Point:
    """The best of some tidied versions of the point, and the tidiest of those that are as good as each other."""
    space, x = presolved.space, z[: presolved.model.variables, None]
    if effort.left < rounding.VARIANTS:
        return Point(z, np.inf, np.inf)
    x = space.snap(rounding.variants(space, x) if space.reals else x)  # type: ignore[assignment,arg-type]
    objective, violation = presolved.scores(presolved.evaluate(x))
    effort.evaluations += len(objective)
    effort.of_arrays(500, 30 * presolved.entries)
    points = [presolved.columns_at(point) for point in x.T]
    spent = np.array([_spent(presolved, point) for point in points])
    charged = objective + (np.abs(objective) + presolved.unit) * (1e3 * spent + 1e-10 * np.arange(len(spent)))
    at = np.lexsort((charged, violation))[0]
    return Point(points[at], float(objective[at]), float(violation[at]))


def _spent(presolved: PresolvedModel, z: Floats) -> float:
    """How much of a narrow tolerance the point uses."""
    values = presolved.aims.times(z)
    return float(np.maximum(np.maximum(values - presolved.aims.upper, presolved.aims.lower - values), 0).max(initial=0))
