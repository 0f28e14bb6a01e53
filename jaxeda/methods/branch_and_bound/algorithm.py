"""`Hybrid`, our own default, and the engine of its pure step."""

import dataclasses
from collections.abc import Hashable
from typing import Any, ClassVar

import numpy as np

from jaxeda.methods.branch_and_bound import propagation, step, tuning
from jaxeda.methods.branch_and_bound.options import Options
from jaxeda.model.model import Model
from jaxeda.nlp import interior_point
from jaxeda.search import cost_model, polish
from jaxeda.search.base import Engine, Polish, State
from jaxeda.search.options import HybridOptions, options_of
from jaxeda.symbolic.description import Description
from jaxeda.symbolic.functions import TapeFunctions


@dataclasses.dataclass(frozen=True, kw_only=True)
class Hybrid(HybridOptions):
    """Our own default, which chooses a method by what the model offers. See docs/hybrid.md.

    Its pure `step` is some moves of a global search, and a few Newton iterations in each lane, a slot for one solve.

    Attributes:
        patience: Multiplies the evidence after which the search stops.
        lanes: How many local solves run side by side. None chooses by the model's size.
        global_search: False puts uniform points in the place of annealing and EDAIImv.
        local_solves: False leaves only the global search.
        master_problems: False leaves `solve` without the MIP search, and so without its proofs.
    """

    name: ClassVar[str] = "hybrid"

    def _engine(self) -> Engine:
        return _HybridEngine(self)


@dataclasses.dataclass(frozen=True, kw_only=True)
class TunedHybrid(Hybrid):
    """For ablations: `methods` has the `Options` of each method that is to differ from its defaults."""

    methods: tuple[Any, ...] = dataclasses.field(default=(), metadata={"static": True})


def has_local_solves(hybrid: Hybrid, model: Model) -> bool:
    """Labels alone leave them nothing to move, and beyond some size their dense matrices would not fit."""
    movable = model.space.size > model.space.grid.labels
    return hybrid.local_solves and movable and cost_model.work_of(model) < tuning.MOST_WORK_FOR_LANES


def lanes_for(model: Model, in_numpy: bool = False) -> int:
    if not model.functions.relaxable:  # It is evaluated on the host, one point at a time, so a batch saves nothing.
        return 2
    lanes = next((count for most, count in tuning.LANES_BY_WORK if cost_model.work_of(model) < most), 1)
    if in_numpy:
        return lanes
    return min(lanes, tuning.MOST_COMPILED_LANES if model.space.reals else tuning.MOST_COMPILED_LANES_WITHOUT_REALS)


def lane_count(hybrid: Hybrid, model: Model) -> int:
    return hybrid.lanes or lanes_for(model) if has_local_solves(hybrid, model) else 1


def with_linear_rows(hybrid: Hybrid, model: Model, description: Description) -> Model:
    """Branching tightens bounds by them."""
    if not has_local_solves(hybrid, model):
        return model
    return dataclasses.replace(model, linear=propagation.arrange(description.linear, model.space))


class _HybridEngine(Engine):
    algorithm: Hybrid
    default_budget, generation_size = None, tuning.POPULATION
    derivatives, runs_in_numpy = 2, True

    def __init__(self, algorithm: Hybrid) -> None:
        super().__init__(algorithm)
        # A time limit may turn the local solves off, which changes the state.
        self.revision = 9 if algorithm.local_solves else 3009

    def prepared(self, model: Model) -> Model:
        if isinstance(model.functions, TapeFunctions):
            model = with_linear_rows(self.algorithm, model, model.functions.description)
        is_binary = model.space.grid.largest_count <= 2  # Binaries have moves of their own.
        return model if is_binary else dataclasses.replace(model, space=model.space.in_common_form())

    def width(self, model: Model) -> int:
        lanes = lane_count(self.algorithm, model) * has_local_solves(self.algorithm, model)
        return 2 * tuning.POPULATION * model.functions.width + lanes * interior_point.width(model)

    def polish(self, model: Model) -> Polish | None:
        has_work = model.space.reals and has_local_solves(self.algorithm, model)
        return polish.exact_solve(model, has_hessian=True) if has_work else None

    def members(self, state: State) -> Any:
        return state.search.sampling.members

    def work_of_a_step(self, model: Model) -> tuple[float, float]:
        each = 1.5e-10 * cost_model.work_of(model) + 3e-8 * model.functions.width
        arithmetic = (self.algorithm.lanes or 8) * tuning.ITERATIONS * each
        return tuning.STEP_IN_NUMPY + arithmetic, tuning.COMPILED_STEP + arithmetic

    def work(self, model: Model, generations: int, evaluations: int, in_numpy: float) -> float:
        of_evaluations = tuning.EVALUATION_IN_NUMPY * evaluations * min(in_numpy / max(generations, 1), 1)
        return max(cost_model.work_of_steps(generations, self.work_of_a_step(model), in_numpy), of_evaluations)

    def found_by(self, state: State, run: int) -> str:
        return str(step.SOURCES[np.asarray(state.search.found_by)[run]])

    def first_search(self, model: Model) -> step.Search:
        return step.first_search(model, self._options(model), lane_count(self.algorithm, model))

    def step(self, model: Model, state: State, axis_name: Hashable) -> State:
        return step.take_step(model, state, self._options(model), axis_name)

    def _options(self, model: Model) -> Options:
        own = self.algorithm
        asked: dict[str, Any] = {"patience": own.patience, "global_search": own.global_search}
        return dataclasses.replace(options_of(own, Options), local_solves=has_local_solves(own, model), **asked)
