"""Exact local solves for the reals of given points, alone or as the method that follows a search in float32."""

import dataclasses
from collections.abc import Hashable
from typing import Any, ClassVar

import numpy as np
from jax import Array

from jaxeda.core.arrays import either, filled, xp
from jaxeda.model.model import Model
from jaxeda.nlp import first_order, interior_point
from jaxeda.nlp.local import Solver, Task
from jaxeda.search import order, rounding, scoring
from jaxeda.search.base import Algorithm, Engine, Polish, State
from jaxeda.search.order import Points
from jaxeda.search.parameters import choice

_MOST_NEWTON_ITERATIONS, _MOST_FIRST_ORDER_ITERATIONS = 60, 2000
_PRICE = 10  # Of what a point spends of a narrow tolerance, times the highest multiplier. It outweighs any gain.
CANDIDATES = rounding.VARIANTS + 1


def polished(model: Model, solve: Solver, task: Task) -> tuple[Points, Array]:
    """For each start, the best of the tidied ends of its solve and of itself; and the iterations of each."""
    count = task.x.shape[1]
    if not model.space.reals:
        return scoring.evaluate(model, task.x, filled(count, 1, bool)).points, filled(count, 0, int)
    end = solve(model, task)
    x = xp.concatenate([model.space.snap(rounding.variants(model.space, end.x)), task.x], axis=1)
    found = scoring.evaluate(model, x, filled(CANDIDATES * count, 1, bool))
    prices = xp.tile(_PRICE * xp.max(xp.abs(xp.nan_to_num(end.multipliers)), axis=0), CANDIDATES)
    costs, violation = (
        part.reshape(-1, count) for part in (found.points.objective + prices * found.spent, found[0][2])
    )
    chosen = xp.where((violation == xp.min(violation, axis=0)) & xp.isfinite(costs), costs, np.inf).argmin(axis=0)
    return found.points.take(chosen * count + np.arange(count)), end.iterations


@dataclasses.dataclass(frozen=True, kw_only=True)
class LocalSolve(Algorithm):
    name: ClassVar[str] = "local solve"

    has_hessian: bool = choice(True)

    def _engine(self) -> Engine:
        return _LocalSolveEngine(self)


def exact_solve(model: Model, has_hessian: bool) -> Polish:
    most = _MOST_NEWTON_ITERATIONS if has_hessian else _MOST_FIRST_ORDER_ITERATIONS
    cost = (interior_point if has_hessian else first_order).cost_per_iteration(model)
    return Polish(LocalSolve(has_hessian=has_hessian), most * cost + CANDIDATES)


class _LocalSolveEngine(Engine):
    default_budget, generation_size = None, CANDIDATES
    runs_per_core = 1  # It then compiles in half the time.

    def __init__(self, algorithm: LocalSolve) -> None:
        super().__init__(algorithm)
        self._solver: Any = interior_point if algorithm.has_hessian else first_order
        self.derivatives, self.runs_in_numpy = 1 + algorithm.has_hessian, algorithm.has_hessian

    def width(self, model: Model) -> int:
        return int(self._solver.width(model))

    def members(self, state: State) -> Any:
        return np.asarray(state.best.x)[..., None]

    def step(self, model: Model, state: State, axis_name: Hashable) -> State:
        cost = self._solver.cost_per_iteration(model)
        task = Task(model.space.snap(state.best.x[:, None]), most_iterations=(state.budget - CANDIDATES) // cost)
        found, iterations = polished(model, self._solver.solve, task)
        evaluations = iterations[0].astype(state.evaluations.dtype) * cost + CANDIDATES
        best = order.Points(*(part[..., 0] for part in found))
        after = state._replace(best=best, evaluations=evaluations, generation=state.generation + 1)
        return either(state.done, state, after._replace(done=after.generation > 0))
