"""The hybrid's pure step: NLP branch and bound and a global search. In `solve`, the MIP search takes turns with it."""

import dataclasses
import math
import time

from jaxeda.methods.branch_and_bound import global_search, tuning
from jaxeda.methods.branch_and_bound.algorithm import Hybrid, has_local_solves, lanes_for, with_linear_rows
from jaxeda.methods.mip import MipRounds
from jaxeda.model.model import Model
from jaxeda.nlp import interior_point
from jaxeda.run import host_model
from jaxeda.run.plan import Plan
from jaxeda.search import cost_model

WITHOUT_NLP = "annealing and EDAIImv"


def plan(asked: Plan, hybrid: Hybrid) -> Plan:
    model, name = asked.model, _name(hybrid, asked.model)
    if asked.call != "solve":
        return asked.using(name, f"The space is not enumerated, and a {asked.call} has no MIP search.")
    if model.functions.calls_host:
        return asked.using(name, "The model calls the host, so it cannot be read as algebra for the MIP search.")
    reason, lifted, is_large = "The MIP search is switched off.", None, cost_model.is_large(model)
    if asked.wants_float32:
        return asked.using(name, "The MIP search has no part in a search in float32.")
    if not asked.may_begin_on_the_host(hybrid):
        return asked.using(name, reason)
    reading = host_model.read(model, asked.deadline)
    if is_large and time.perf_counter() >= asked.deadline:  # The first step is then all, and is kept short.
        quick = dataclasses.replace(hybrid, local_solves=False)
        return asked.using(WITHOUT_NLP, "Reading the model took all the time.", algorithm=quick).wholly_in_numpy()
    if hybrid.wants_mip_search:
        lifted = None if is_large else reading.lifted(model, asked.deadline)
        reason = "The MIP search needs HiGHS, and a model that reads as algebra within the limits on size and time."
    if lifted is not None:
        name, reason = f"{name}, in turns with the MIP search", "The model is small, and reads as algebra."
    asked = dataclasses.replace(asked, lifted=lifted, searches=(MipRounds,) * (lifted is not None))
    if len(asked.keys) > 1:
        return asked.using(name, f"{reason} Several runs step side by side.")
    model = with_linear_rows(hybrid, model, reading.description)
    in_numpy = host_model.of(model, reading.tape)
    if hybrid.lanes is None and has_local_solves(hybrid, model):
        is_wide = _suits_wide_lanes(in_numpy, asked.budget)
        hybrid = dataclasses.replace(hybrid, lanes=tuning.WIDE_LANES if is_wide else lanes_for(in_numpy, True))
    generations = tuning.STEPS_WORTH_COMPILING if _gains_by_compiling(in_numpy) else math.inf
    start = {"in_numpy": in_numpy, "numpy_generations": generations}
    return asked.using(name, reason, algorithm=hybrid, model=model, **start)


def _name(hybrid: Hybrid, model: Model) -> str:
    if not has_local_solves(hybrid, model):
        return WITHOUT_NLP
    return f"NLP branch and bound beside {WITHOUT_NLP if global_search.uses_eda(model, True) else 'annealing'}"


def _suits_wide_lanes(model: Model, budget: int) -> bool:
    step_cost = tuning.WIDE_LANES * tuning.ITERATIONS * interior_point.cost_per_iteration(model)
    is_small = cost_model.work_of(model) < tuning.MOST_WORK_FOR_WIDE_LANES
    is_cheap = model.functions.width < tuning.WIDEST_FOR_WIDE_LANES
    return (
        model.functions.relaxable and is_small and is_cheap and budget > tuning.LEAST_STEPS_FOR_WIDE_LANES * step_cost
    )


def _gains_by_compiling(model: Model) -> bool:
    return (
        cost_model.work_of(model) <= tuning.MOST_WORK_TO_COMPILE and model.functions.width <= tuning.WIDEST_TO_COMPILE
    )
