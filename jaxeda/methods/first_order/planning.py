"""The first-order method, for a model whose Hessian is too large or too expensive, or does not exist."""

import dataclasses
from collections.abc import Hashable
from typing import Any, ClassVar

import numpy as np

from jaxeda.methods.first_order import recovery, state, step, tuning
from jaxeda.methods.first_order.options import Options
from jaxeda.model.model import Model
from jaxeda.model.traced import TracedFunctions
from jaxeda.nlp.first_order import GRADIENT_COST
from jaxeda.nlp.lbfgs import MEMORY
from jaxeda.run.plan import Plan
from jaxeda.search import cost_model, polish
from jaxeda.search.base import Algorithm, Engine, Polish, State
from jaxeda.search.options import HybridOptions, options_of
from jaxeda.search.parameters import number
from jaxeda.symbolic.survey import survey

NAME = "first-order relaxation, rounding and exchanges"
_MOST_NUMBERS_IN_FORWARD_MODE = 3e7
_MIDDLING_VARIABLES, _MIDDLING_HESSIAN = 30, 1e6  # The second is in operations.


@dataclasses.dataclass(frozen=True, kw_only=True)
class FirstOrder(Algorithm):
    name: ClassVar[str] = "first order"

    patience: float = number(1.0)
    least_wait: float = number(np.float64(0))  # In estimated seconds.
    horizon: float = number(np.float64(1e30))  # About the count of evaluations at which a time limit will end it.
    options: Options = dataclasses.field(default=Options(), metadata={"static": True})

    def _engine(self) -> Engine:
        return _FirstOrderEngine(self)


def plan(asked: Plan, hybrid: HybridOptions) -> Plan | None:
    model, functions = asked.model, asked.model.functions
    if not hybrid.local_solves or hybrid.lanes is not None:
        return None
    if cost_model.is_large(model):
        rows = model.inequalities + model.equalities
        reason = (
            f"The model is too large for dense Hessians, with {model.space.size:,} variables and {rows:,} constraints."
        )
    elif cost_model.has_expensive_hessian(model) or _is_a_middling_simulation(model):
        reason = "A Hessian of the model would cost too much."
    elif functions.has_own_rules and not functions.relaxable:
        reason = "The model has a gradient, but no Hessian."
    else:
        return None
    if not _has_gradient(model):
        return None
    # A single solve has compiled for some seconds, so it is worth some seconds more. Each of many is not.
    least_wait = np.float64(tuning.LEAST_WAIT_OF_A_SOLVE * (asked.call == "solve") / len(asked.keys))
    algorithm = FirstOrder(patience=hybrid.patience, least_wait=least_wait, options=options_of(hybrid, Options))
    return asked.using(NAME, reason, algorithm=algorithm)


def _is_a_middling_simulation(model: Model) -> bool:
    """Whether its Hessian is a good part of a Newton iteration, and the MIP search has nothing to offer it."""
    size, functions = model.space.size, model.functions
    least = max(_MIDDLING_HESSIAN, 1.5 * cost_model.work_of(model))
    if size < _MIDDLING_VARIABLES or size * functions.arithmetic < least or not isinstance(functions, TracedFunctions):
        return False
    return (found := survey(functions, model.data)) is None or found.is_a_simulation(model)


def _has_gradient(model: Model) -> bool:
    """In forward mode, it holds as many copies of the model's arrays as there are variables."""
    functions = model.functions
    fits = model.space.size * functions.width <= _MOST_NUMBERS_IN_FORWARD_MODE
    return not functions.has_effects and (
        functions.gradient_mode == "reverse" or (functions.gradient_mode == "forward" and fits)
    )


class _FirstOrderEngine(Engine):
    default_budget, generation_size, revision, derivatives = None, step.LEAST_COST + GRADIENT_COST, 4002, 1

    def width(self, model: Model) -> int:
        return tuning.POINTS * model.functions.width + 4 * MEMORY * model.space.size

    def work(self, model: Model, generations: int, evaluations: int, in_numpy: float) -> float:
        return evaluations / state.evaluations_in(1, model)

    def members(self, state: State) -> Any:
        return np.asarray(state.search.round.point.x)[..., None]

    def first_search(self, model: Model) -> state.Search:
        return state.first_search(model)

    def polish(self, model: Model) -> Polish | None:
        return polish.exact_solve(model, has_hessian=False) if model.space.reals else None

    def step(self, model: Model, state: State, axis_name: Hashable) -> State:
        own = self.algorithm
        return step.take_step(model, state, own.options, step.Limits(own.patience, own.least_wait, own.horizon))

    def after_error(self, state: State) -> State | None:
        return recovery.after_error(state)

    def paced(self, horizon: float) -> Algorithm:
        return dataclasses.replace(self.algorithm, horizon=np.float64(horizon))
