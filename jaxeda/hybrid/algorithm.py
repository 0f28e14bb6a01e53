"""`Hybrid`, our own default, and the engine of its pure step."""

import dataclasses
from collections.abc import Hashable
from typing import Any, ClassVar

import numpy as np

from jaxeda.algorithms.base import Algorithm, Engine, Polish, State
from jaxeda.algorithms.parameters import choice, number, size
from jaxeda.expression.description import Description
from jaxeda.expression.functions import TapeFunctions
from jaxeda.hybrid import cost_model, polish, propagation, step, tuning
from jaxeda.hybrid.step import Options
from jaxeda.model.model import Model


@dataclasses.dataclass(frozen=True, kw_only=True)
class Hybrid(Algorithm):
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

    patience: float = number(1.0)
    lanes: int | None = size(None, 1)
    global_search: bool = choice(True)
    local_solves: bool = choice(True)
    master_problems: bool = choice(True, added=True)

    def _engine(self) -> Engine:
        return _HybridEngine(self)


def has_local_solves(hybrid: Hybrid, model: Model) -> bool:
    """Labels alone leave them nothing to move, and beyond some size their dense matrices would not fit."""
    movable = model.space.size > model.space.grid.labels
    return hybrid.local_solves and movable and cost_model.work_of(model) < tuning.MOST_WORK_FOR_LANES


def lane_count(hybrid: Hybrid, model: Model) -> int:
    return hybrid.lanes or cost_model.lanes_for(model) if has_local_solves(hybrid, model) else 1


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
        self.revision = 8 if algorithm.local_solves else 3008

    def prepared(self, model: Model) -> Model:
        if isinstance(model.functions, TapeFunctions):
            model = with_linear_rows(self.algorithm, model, model.functions.description)
        is_binary = model.space.grid.largest_count <= 2  # Binaries have moves of their own.
        return model if is_binary else dataclasses.replace(model, space=model.space.in_common_form())

    def width(self, model: Model) -> int:
        n, rows, width = model.space.size, 1 + model.inequalities + model.equalities, model.functions.width
        lanes = lane_count(self.algorithm, model) * has_local_solves(self.algorithm, model)
        return 2 * tuning.POPULATION * width + lanes * n * (4 * n + 3 * rows + width)

    def polish(self, model: Model) -> Polish | None:
        has_work = model.space.reals and has_local_solves(self.algorithm, model)
        return Polish(polish.LocalSolve(), polish.most_evaluations(model)) if has_work else None

    def members(self, state: State) -> Any:
        return state.search.sampling.members

    def found_by(self, state: State, run: int) -> str:
        return str(step.SOURCES[np.asarray(state.search.found_by)[run]])

    def first_search(self, model: Model) -> step.Search:
        return step.first_search(model, self._options(model), lane_count(self.algorithm, model))

    def step(self, model: Model, state: State, axis_name: Hashable) -> State:
        return step.take_step(model, state, self._options(model), axis_name)

    def _options(self, model: Model) -> Options:
        return Options(self.algorithm.patience, self.algorithm.global_search, has_local_solves(self.algorithm, model))
