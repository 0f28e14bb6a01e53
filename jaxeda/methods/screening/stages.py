"""Screen wide, polish narrow. A run ends there if the exact solve confirms what the screening was sure of."""

import dataclasses
import math
import time
from collections.abc import Hashable
from typing import Any, ClassVar

import numpy as np

from jaxeda.methods import branch_and_bound
from jaxeda.methods.screening import step
from jaxeda.methods.screening.options import Options
from jaxeda.model.model import Model
from jaxeda.model.traced import TracedFunctions
from jaxeda.run.plan import Drive, Plan
from jaxeda.run.runs import Runs
from jaxeda.search import cost_model, order, polish
from jaxeda.search.base import Algorithm, Engine, State
from jaxeda.search.options import options_of
from jaxeda.search.order import Points
from jaxeda.search.parameters import number

_LEAST_GENERATIONS = 40  # That half of a budget must have room for.
_AGREEMENT = 1e-3  # Of a merit with the polished objective, as a share.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Screening(Algorithm):
    name: ClassVar[str] = "screening"

    patience: float = number(1.0)
    options: Options = dataclasses.field(default=Options(), metadata={"static": True})

    def _engine(self) -> Engine:
        return _ScreeningEngine(self)


class _ScreeningEngine(Engine):
    default_budget, generation_size, derivatives = None, step.POPULATION, 1
    runs_per_core = 1  # Its population fills the vector registers by itself.

    def width(self, model: Model) -> int:
        return 2 * step.POPULATION * (model.functions.width + 4 * model.space.size)

    def members(self, state: State) -> Any:
        return np.asarray(state.search.survivors.x)[..., 0]

    def first_search(self, model: Model) -> step.Islands:
        return step.first_islands(model)

    def step(self, model: Model, state: State, axis_name: Hashable) -> State:
        return step.take_step(model, self.algorithm.options, self.algorithm.patience, state)


def plan(asked: Plan, hybrid: branch_and_bound.Hybrid) -> Plan | None:
    is_whole = hybrid.global_search and hybrid.local_solves and hybrid.lanes is None
    has_room = asked.budget >= 2 * _LEAST_GENERATIONS * step.cost_of_a_generation(asked.model)
    if not (asked.call == "batch" and is_whole and has_room and _suits(asked.model)):
        return None
    rest = branch_and_bound.plan(asked, hybrid)
    reason = "The model is small and smooth, and its variables are bounded."
    return rest.using(f"screening, and where that leaves doubt {rest.name}", reason, start=_screen)


def _suits(model: Model) -> bool:
    space, functions = model.space, model.functions
    is_smooth = not (functions.may_jump or functions.has_kinks or functions.may_call_host or space.grid.labels)
    is_plain = isinstance(functions, TracedFunctions) and not (space.is_unbounded or cost_model.is_large(model))
    return is_smooth and is_plain and functions.relaxable and functions.gradient_mode == "reverse"


def _screen(plan: Plan, runs: Runs, drive: Drive) -> None:
    """Fill `runs` with the polished winners, and end those that are not in doubt."""
    hybrid: Any = plan.algorithm
    screening = Screening(patience=hybrid.patience, options=options_of(hybrid, Options))
    plan, now = dataclasses.replace(plan, start=None, evaluations_to_polish=0), time.perf_counter()
    ends = now + 0.8 * (plan.deadline - now)
    screened = drive(dataclasses.replace(plan, algorithm=screening, budget=plan.budget // 2, deadline=ends)).state
    state, exact = runs.state, polish.exact_solve(plan.model, has_hessian=True)
    polishing = dataclasses.replace(
        plan, algorithm=exact.algorithm, budget=exact.evaluations, in_float32=None, brevity=2
    )
    state.evaluations[:] = screened.evaluations
    for x in [screened.best.x] + [state.best.x.copy()] * bool(state.given.any()):  # So that no answer is worse than x0.
        found = drive(dataclasses.replace(polishing, x0=x, deadline=max(plan.deadline, time.perf_counter()))).state
        is_better = order.better(found.best, state.best)
        for own, new in zip(state.best, found.best, strict=True):
            own[is_better] = new[is_better]
        state.evaluations[:] += found.evaluations
    with np.errstate(invalid="ignore"):
        state.done[:] = _is_confirmed(screened.best, state.best)
    is_unpolished = (state.best.violation == math.inf) & (screened.best.objective < math.inf) & ~state.given.any(axis=1)
    state.best.x[is_unpolished] = screened.best.x[is_unpolished]  # The time ran out, and it is checked like any answer.
    state.given[state.best.violation < math.inf] = True


def _is_confirmed(screened: Points, polished: Points) -> Any:
    agrees = abs(screened.objective - polished.objective) <= _AGREEMENT * abs(polished.objective) + 1e-9
    return (screened.violation == 0) & (polished.violation == 0) & agrees
