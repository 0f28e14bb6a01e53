"""Which models are black boxes, and the plan for one."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from jaxeda import platforms
from jaxeda.algorithms.base import Algorithm, Method, budget_of, engine_of
from jaxeda.errors import InputError, whole_number
from jaxeda.hybrid.algorithm import Hybrid
from jaxeda.methods import planner
from jaxeda.model.arguments import Arguments
from jaxeda.model.black_box import BlackBox
from jaxeda.model.problem import Problem, flat_of
from jaxeda.model.traced import TracedFunctions
from jaxeda.run.plan import Plan


class _DerivativeFree(Method):
    default_budget, generation_size = None, 1


def is_black_box(problem: Problem, args: Arguments | None = None) -> bool:
    """Call it in float64."""
    if isinstance(problem, BlackBox):
        return True
    functions = flat_of(problem).model(args).functions
    return isinstance(functions, TracedFunctions) and functions.is_a_black_box


def plan_for(
    problem: Problem,
    algorithm: Algorithm,
    keys: Any,
    x0: Mapping[str, Any] | None,
    most_calls: int | None,
    **limits: Any,
) -> Plan:
    """Its model has the problem's variables, and functions that are never called. Call it in float64."""
    flat = flat_of(Problem(problem.variables, lambda v: sum(1.0 * (value == value).sum() for value in v.values())))
    with platforms.on_the_cpu():
        if not isinstance(algorithm, Hybrid):
            limits.pop("wants_float32", None)
            if isinstance(most_calls, int) and 0 < most_calls < (size := engine_of(algorithm).generation_size):
                raise InputError(
                    f"max_evaluations={most_calls} is below one population, which is {size} for "
                    f'{type(algorithm).__name__}; the algorithm "hybrid" takes any budget'
                )
            return planner.plan("solve", flat, algorithm, keys, None, x0, most_calls, **limits)
        budget = budget_of(algorithm, None) if most_calls is None else whole_number("max_evaluations", most_calls, 1)
        plan = Plan("solve", algorithm, flat.model(), keys, min(budget, 2**62), flat.start_from(x0), **limits)
        plan = dataclasses.replace(plan, devices=(platforms.host(),), numpy_generations=math.inf)
    method = "derivative-free search: local quadratic models and CMA-ES"
    return plan.using(method, "The model gives nothing but its values.", host_method=_DerivativeFree())
