"""`Hybrid`, our own default, and how a solve runs it."""

import dataclasses
import math
from collections.abc import Hashable
from typing import Any, ClassVar

from jaxeda.algorithms.base import Algorithm, Engine, State
from jaxeda.algorithms.parameters import choice, number, size
from jaxeda.expression.description import Description
from jaxeda.hybrid import cost_model, propagation, step, stopping, tuning
from jaxeda.methods import enumeration
from jaxeda.model.model import Model
from jaxeda.nlp import interior_point


@dataclasses.dataclass(frozen=True, kw_only=True)
class Hybrid(Algorithm):
    """One step is a generation of EDAIImv and a few Newton iterations in each lane. See docs/hybrid.md.

    Attributes:
        patience: Multiplies the evidence, and the steps without improvement, after which the search stops.
        lanes: How many local solves run side by side. None chooses by the model's size.
        global_search: False puts uniform points in the place of EDAIImv's.
        local_solves: False leaves only the global search and the guesses at neighbouring integers.
        master_problems: False leaves `solve` without the MIP search on the host, and so without its proofs.
    """

    name: ClassVar[str] = "hybrid"

    patience: float = number(1.0)
    lanes: int | None = size(None, 1)
    global_search: bool = choice(True)
    local_solves: bool = choice(True)
    master_problems: bool = choice(True, added=True)

    def _engine(self) -> Engine:
        return _HybridEngine(self)


class _HybridEngine(Engine):
    algorithm: Hybrid
    default_budget = None
    generation_size = tuning.POPULATION
    uses_derivatives = True
    runs_in_numpy = True
    revision = 6

    def __init__(self, algorithm: Hybrid) -> None:
        super().__init__(algorithm)
        self.wants_partner = algorithm.master_problems and algorithm.local_solves

    def _lane_count(self, model: Model) -> int:
        return self.algorithm.lanes or cost_model.lanes_for(model) if self._has_local_solves(model) else 1

    def _has_local_solves(self, model: Model) -> bool:
        """Labels alone leave them nothing to move, and beyond some size their dense matrices would not fit."""
        movable = model.space.size > model.space.grid.labels
        return self.algorithm.local_solves and movable and cost_model.work_of(model) < tuning.MOST_WORK_FOR_LANES

    def prepared(self, model: Model, budget: int, compiled: bool = True) -> Model:
        whole = self.algorithm.global_search and self.algorithm.local_solves
        points = enumeration.points_a_step(model, budget, compiled) if whole else 0
        return dataclasses.replace(model, space=model.space.in_common_form(), sweep=points)

    def on(self, model: Model) -> Engine:
        return enumeration.SweepEngine(self.algorithm) if model.sweep else self

    def informed(self, model: Model, description: Description) -> Model:
        if not self._has_local_solves(model):
            return model
        return dataclasses.replace(model, linear=propagation.arrange(description.linear, model.space))

    def width(self, model: Model) -> int:
        n, rows = model.space.size, 1 + model.inequalities + model.equalities
        per_lane = n * (4 * n + 3 * rows + model.functions.width)
        return 2 * tuning.POPULATION * model.functions.width + self._lane_count(
            model
        ) * per_lane * self._has_local_solves(model)

    def members(self, state: State) -> Any:
        return state.search.eda.search.population.x

    def first_search(self, model: Model) -> step.Search:
        return step.first_search(model, self._lane_count(model))

    def step(self, model: Model, state: State, axis_name: Hashable) -> State:
        options = step.Options(self.algorithm.patience, self.algorithm.global_search, self._has_local_solves(model))
        return step.take_step(model, state, options, axis_name)

    def in_haste(self) -> Algorithm:
        return dataclasses.replace(self.algorithm, local_solves=False)

    def for_numpy(self, model: Model, budget: int) -> tuple[Algorithm, float]:
        own, work = self.algorithm, cost_model.work_of(model)
        step_cost = tuning.WIDE_LANES * tuning.ITERATIONS * interior_point.cost_per_iteration(model)
        cheap = work < tuning.MOST_WORK_FOR_WIDE_LANES and model.functions.width < tuning.WIDEST_FOR_WIDE_LANES
        if (
            own.lanes is None
            and cheap
            and not cost_model.is_expensive(model)
            and self._has_local_solves(model)
            and model.functions.relaxable
            and budget > tuning.LEAST_STEPS_FOR_WIDE_LANES * step_cost
        ):
            own = dataclasses.replace(own, lanes=tuning.WIDE_LANES)
        if (
            work > tuning.MOST_WORK_TO_COMPILE
            or model.functions.width > tuning.WIDEST_TO_COMPILE
            or cost_model.is_expensive(model)
        ):
            return own, math.inf
        early = own.patience * stopping.least_wait(model, own.lanes or self._lane_count(model)) > tuning.LONG_WAIT
        return own, tuning.STEPS_BEFORE_COMPILING_EARLY if early else tuning.STEPS_BEFORE_COMPILING_LATE
