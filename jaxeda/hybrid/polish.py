"""One exact local solve for the reals of a given point. It follows a search in float32."""

import dataclasses
from collections.abc import Hashable
from typing import Any, ClassVar

import numpy as np

from jaxeda.algorithms.base import Algorithm, Engine, State
from jaxeda.arrays import either, filled, xp
from jaxeda.hybrid import candidates, rounding, tuning
from jaxeda.model.model import Model
from jaxeda.nlp import interior_point
from jaxeda.operators import order

_MOST_ITERATIONS = 60


@dataclasses.dataclass(frozen=True, kw_only=True)
class LocalSolve(Algorithm):
    name: ClassVar[str] = "local solve"

    def _engine(self) -> Engine:
        return _LocalSolveEngine(self)


def most_evaluations(model: Model) -> int:
    return _MOST_ITERATIONS * interior_point.cost_per_iteration(model) + _LocalSolveEngine.generation_size


class _LocalSolveEngine(Engine):
    default_budget, generation_size, derivatives, runs_in_numpy = None, rounding.VARIANTS + 1, 2, True

    def width(self, model: Model) -> int:
        n = model.space.size
        return n * (4 * n + 3 * (1 + model.inequalities + model.equalities) + model.functions.width)

    def members(self, state: State) -> Any:
        return np.asarray(state.best.x)[..., None]

    def step(self, model: Model, state: State, axis_name: Hashable) -> State:
        space, start, cost = model.space, state.best.x[:, None], interior_point.cost_per_iteration(model)
        is_real = (np.arange(space.size) < space.reals)[:, None]
        lower, upper = (xp.where(is_real, bound[:, None], start) for bound in (space.lower, space.upper))
        most = (state.budget - self.generation_size) // cost
        solve = interior_point.run_to_end(model, start, lower, upper, filled(1, tuning.POLISHING_BARRIER), most)
        x = xp.concatenate([space.snap(rounding.variants(space, solve.x)), start], axis=1)
        found = candidates.evaluate(model, x, filled(self.generation_size, 1, bool))
        at = order.first(candidates.charged(found, solve), found.points.violation)
        evaluations = solve.iteration[0].astype(state.evaluations.dtype) * cost + self.generation_size
        after = state._replace(best=found.points.take(at), evaluations=evaluations, generation=state.generation + 1)
        return either(state.done, state, after._replace(done=after.generation > 0))
