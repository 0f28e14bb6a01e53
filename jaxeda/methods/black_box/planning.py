"""Which models are black boxes, and the plan for one."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NoReturn

from jaxeda.core import platforms
from jaxeda.errors import InputError, whole_number
from jaxeda.model.arguments import Arguments
from jaxeda.model.black_box import BlackBox
from jaxeda.model.flat import FlatProblem
from jaxeda.model.model import Data, Functions, Model
from jaxeda.model.problem import Problem, flat_of
from jaxeda.model.traced import TracedFunctions
from jaxeda.run.plan import Plan
from jaxeda.search.base import Algorithm, Method, engine_of, name_of
from jaxeda.search.options import HybridOptions


class _ByCalls(Method):
    """A call counts as a generation."""

    default_budget, generation_size, spends_its_budget = None, 1, True


class _Unknown(Functions):
    """The functions of a model whose values are told to the search."""

    is_called_from_outside, relaxable, may_jump, reals_may_jump, width = True, False, True, True, 1

    def __init__(self) -> None:
        self.inequality_names, self.equality_names = [], []

    def rows(self, *_: Any) -> NoReturn:  # type: ignore[override]
        raise TypeError("a black box is never evaluated as an array")

    derivatives = rows  # type: ignore[assignment]


def is_black_box(problem: Problem, args: Arguments | None = None) -> bool:
    """Call it in float64."""
    if isinstance(problem, BlackBox):
        return True
    functions = flat_of(problem).model(args).functions
    return isinstance(functions, TracedFunctions) and functions.is_a_black_box


def plan_for(
    problem: FlatProblem,
    algorithm: Algorithm,
    keys: Any,
    x0: Mapping[str, Any] | None,
    most_calls: int | None,
    **limits: Any,
) -> Plan:
    """It has no search yet: see `calls.with_calls`. Call it in float64."""
    model, size = Model(problem.space, 0.0, 0.0, Data((), []), None, _Unknown()), engine_of(algorithm).generation_size
    limits |= {"devices": (platforms.host(),), "host_method": _ByCalls()}
    if isinstance(algorithm, HybridOptions):
        asked = Plan.asked("solve", algorithm, model, keys, problem.start_from(x0), None, **limits)
        budget = asked.budget if most_calls is None else whole_number("max_evaluations", most_calls, 1)
        asked = dataclasses.replace(asked, budget=min(budget, asked.budget), numpy_generations=math.inf)
        name = "derivative-free search: local quadratic models and CMA-ES"
        return asked.using(name, "The model gives nothing but its values.")
    if isinstance(most_calls, int) and 0 < most_calls < size:
        raise InputError(
            f"max_evaluations={most_calls} is below one population, which is {size} for "
            f'{type(algorithm).__name__}; the algorithm "hybrid" takes any budget'
        )
    model = engine_of(algorithm).prepared(model)
    asked = Plan.asked("solve", algorithm, model, keys, problem.start_from(x0), most_calls, **limits)
    return asked.using(name_of(algorithm), "The call names this algorithm.")
