"""`Hybrid`, our own default, and how a solve runs it."""

import dataclasses
import math
from collections.abc import Hashable
from typing import Any, ClassVar

from jaxeda.algebra.description import Description
from jaxeda.algorithms.base import Algorithm, Engine, State
from jaxeda.algorithms.parameters import choice, number, size
from jaxeda.hybrid import lanes, propagation, step, stopping, tuning
from jaxeda.local import interior_point
from jaxeda.model.model import Model


@dataclasses.dataclass(frozen=True, kw_only=True)
class Hybrid(Algorithm):
    """One step is a generation of EDAIImv and a few Newton iterations in each lane. See docs/hybrid.md.

    Attributes:
        patience: Multiplies the evidence, and the steps without improvement, after which the search stops.
        lanes: How many local solves run side by side. None chooses by the model's size.
        global_search: False puts uniform points in the place of EDAIImv's.
        local_solves: False leaves only the global search and the guesses at neighbouring integers.
    """

    name: ClassVar[str] = "hybrid"

    patience: float = number(1.0)
    lanes: int | None = size(None, 1)
    global_search: bool = choice(True)
    local_solves: bool = choice(True)

    def _engine(self) -> Engine:
        return _HybridEngine(self)


class _HybridEngine(Engine):
    algorithm: Hybrid
    default_budget = None
    generation_size = tuning.POPULATION
    uses_derivatives = True
    runs_in_numpy = True
    revision = 2

    def _lane_count(self, model: Model) -> int:
        return self.algorithm.lanes or lanes.count_for(model)

    def informed(self, model: Model, description: Description) -> Model:
        return dataclasses.replace(model, linear=propagation.arranged(description.linear, model.space))

    def width(self, model: Model) -> int:
        n, rows = model.space.size, 1 + model.inequalities + model.equalities
        per_lane = n * (4 * n + 3 * rows + model.functions.width)
        return 2 * tuning.POPULATION * model.functions.width + self._lane_count(model) * per_lane

    def members(self, state: State) -> Any:
        return state.search.eda.search.population.x

    def first_search(self, model: Model) -> step.Search:
        return step.first_search(model, self._lane_count(model))

    def step(self, model: Model, state: State, axis_name: Hashable) -> State:
        own = self.algorithm
        return step.stepped(model, state, step.Options(own.patience, own.global_search, own.local_solves), axis_name)

    def for_numpy(self, model: Model, budget: int) -> tuple[Algorithm, float]:
        own, work = self.algorithm, lanes.work_of(model)
        step_cost = tuning.WIDE_LANES * tuning.ITERATIONS * interior_point.cost_per_iteration(model)
        cheap = work < tuning.MOST_WORK_FOR_WIDE_LANES and model.functions.width < tuning.WIDEST_FOR_WIDE_LANES
        if (
            own.lanes is None
            and cheap
            and model.functions.relaxable
            and budget > tuning.LEAST_STEPS_FOR_WIDE_LANES * step_cost
        ):
            own = dataclasses.replace(own, lanes=tuning.WIDE_LANES)
        if work > tuning.MOST_WORK_TO_COMPILE or model.functions.width > tuning.WIDEST_TO_COMPILE:
            return own, math.inf
        early = own.patience * stopping.least_wait(model, own.lanes or lanes.count_for(model)) > tuning.LONG_WAIT
        return own, tuning.STEPS_BEFORE_COMPILING_EARLY if early else tuning.STEPS_BEFORE_COMPILING_LATE
