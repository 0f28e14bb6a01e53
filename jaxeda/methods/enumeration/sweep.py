"""A small space with no reals is not searched: every point of it is evaluated, which is a proof."""

import dataclasses
from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxeda.core.arrays import either, filled, stored, xp
from jaxeda.model.model import Model
from jaxeda.model.numbering import choices, numbered, taken
from jaxeda.run.plan import Plan
from jaxeda.search import cost_model, scoring
from jaxeda.search.base import Algorithm, Engine, State
from jaxeda.search.options import HybridOptions
from jaxeda.search.order import best_of
from jaxeda.search.parameters import size

_MOST_IF_EXPENSIVE, _MOST_IF_COMPILED, _MOST_ARITHMETIC = 2**14, 2**21, 2e8
_POINTS_A_STEP, _NUMBERS_A_STEP, _SHOWN = 2**11, 2**20, 50


class Sweep(NamedTuple):
    swept: Array  # How many points have been evaluated.
    members: Array  # A sample of the last step's points, for plots.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Enumeration(Algorithm):
    name: ClassVar[str] = "enumeration"

    points_per_step: int = size(1, 1)

    def _engine(self) -> Engine:
        return _EnumerationEngine(self)


def plan(asked: Plan, hybrid: HybridOptions) -> Plan | None:
    points = _points_per_step(asked.model, asked.budget, compiled=asked.call != "solve")
    if not (points and hybrid.global_search and hybrid.local_solves):
        return None
    reason = f"The model has no reals, and only {choices(asked.model.space):,.0f} points."
    found = asked.using("enumeration", reason, algorithm=Enumeration(points_per_step=points))
    return found.wholly_in_numpy() if asked.may_begin_on_the_host(hybrid) and not asked.wants_float32 else found


def _points_per_step(model: Model, budget: int, compiled: bool) -> int:
    """A power of two, or 0 if the space is too large or the budget too small. `model` is in NumPy."""
    space, functions = model.space, model.functions
    most_points: float = _MOST_IF_EXPENSIVE if cost_model.has_expensive_hessian(model) else cost_model.MOST_TO_ENUMERATE
    if functions.calls_host:
        most_points = cost_model.MOST_TO_ENUMERATE_BY_CALLBACK
    elif compiled:
        each = functions.arithmetic + 10 * space.size  # With the making of the point.
        most_points = np.clip(_MOST_ARITHMETIC / each, most_points, _MOST_IF_COMPILED)
    if space.reals or functions.has_effects or (points := choices(space)) > min(most_points, budget):
        return 0
    most = int(np.clip(_NUMBERS_A_STEP // functions.width, 64, _POINTS_A_STEP))
    return 1 << (min(int(points), most) - 1).bit_length()


class _EnumerationEngine(Engine):
    default_budget, generation_size, revision, runs_in_numpy = None, 1, 1001, True
    is_exhaustive = True

    def width(self, model: Model) -> int:
        return self.algorithm.points_per_step * model.functions.width

    def members(self, state: State) -> Any:
        return state.search.members

    def first_search(self, model: Model) -> Sweep:
        return Sweep(filled((), 0, int), filled((model.space.size, min(self.algorithm.points_per_step, _SHOWN))))

    def step(self, model: Model, state: State, axis_name: Hashable) -> State:
        points = xp.prod(model.space.grid.count - taken(model.space)).astype(int)
        most = self.algorithm.points_per_step
        count = xp.minimum(xp.minimum(points - state.search.swept, most), state.budget - state.evaluations)
        x = stored(numbered(model.space, state.search.swept + xp.minimum(np.arange(most), count - 1)))
        best = best_of(state.best, scoring.evaluate(model, x, np.arange(most) < count).points)
        swept, shown = state.search.swept + count, state.search.members.shape[1]
        after = state._replace(
            best=best,
            evaluations=state.evaluations + count,
            generation=state.generation + 1,
            search=Sweep(swept, x[:, np.arange(shown) * count // shown]),
            bound=xp.where(swept < points, state.bound, xp.where(best.violation == 0, best.objective, np.inf)),
        )
        ended = (swept == points) | (after.evaluations == state.budget) | after.has_reached_target
        return either(state.done, state, after._replace(done=ended))
