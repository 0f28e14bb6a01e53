"""The MIP search alone, for a large model that reads as algebra."""

import dataclasses
import functools
import time
from typing import Literal

import numpy as np

from jaxeda.methods import first_order
from jaxeda.methods.mip.availability import has_highs
from jaxeda.methods.mip.turns import MipRounds
from jaxeda.model.traced import TracedFunctions
from jaxeda.run import host_model, placement
from jaxeda.run.plan import Drive, Plan
from jaxeda.run.runs import Runs
from jaxeda.search import cost_model
from jaxeda.search.base import Method
from jaxeda.search.options import HybridOptions
from jaxeda.symbolic.survey import survey

_SECONDS_A_TERM = 2e-5  # To read and presolve.
_FEW_TERMS, _MOST_TERMS = 100_000, 2_000_000  # That are worth reading with any time limit, and with none.
_SHARE_TO_READ, _SHARE_TO_START = 0.4, 0.4  # Of the time that is left.
# Beyond any of these, the first-order method has a good point sooner, if there is time for it to compile.
_QUICK_TERMS, _QUICK_FUNCTIONS, _QUICK_VARIABLES, _SECONDS_TO_START = 400_000, 1500, 3000, 18


def takes(asked: Plan, hybrid: HybridOptions) -> bool:
    """Whether `solve` would give the model to the MIP search, as far as that shows without reading it."""
    return _start_for(dataclasses.replace(asked, call="solve"), hybrid) is not False and has_highs()


def _start_for(asked: Plan, hybrid: HybridOptions) -> Plan | Literal[False] | None:
    """False if the model does not suit. Otherwise a first-order search, if the MIP search would be slow to start."""
    model = asked.model
    if not (hybrid.wants_mip_search and asked.may_begin_on_the_host(hybrid) and cost_model.is_large(model)):
        return False
    if not isinstance(model.functions, TracedFunctions):
        return None
    if (found := survey(model.functions, model.data)) is None:
        return False
    seconds, is_simulation = asked.deadline - time.perf_counter(), found.is_a_simulation(model)
    is_too_slow = found.terms > np.clip(_SHARE_TO_READ * seconds / _SECONDS_A_TERM, _FEW_TERMS, _MOST_TERMS)
    is_slow = found.terms > _QUICK_TERMS or found.nonlinear > _QUICK_FUNCTIONS or model.space.size > _QUICK_VARIABLES
    start = first_order.plan(asked, hybrid) if is_simulation or is_too_slow or is_slow else None
    return False if start and (is_simulation or is_too_slow) else start


def plan(asked: Plan, hybrid: HybridOptions) -> Plan | None:
    model = asked.model
    if (start := _start_for(asked, hybrid)) is False:
        return None
    reading = host_model.read(model, asked.deadline)
    if (
        time.perf_counter() >= asked.deadline
        or not has_highs()
        or not (lifted := reading.lifted(model, asked.deadline))
    ):
        return None
    reason = f"The model reads as algebra, and is too large for dense NLP solves, with {model.space.size:,} variables."
    name, now = "MIP search: outer approximation and large neighbourhood search", time.perf_counter()
    if start and asked.deadline - now >= _SECONDS_TO_START and asked.budget >= 2 * start.method.generation_size:
        brief = first_order.FirstOrder(patience=np.float64(0.25))
        ends = now + _SHARE_TO_START * (asked.deadline - now)
        start = dataclasses.replace(start, algorithm=brief, deadline=ends, budget=asked.budget // 2)
        asked = dataclasses.replace(asked, start=functools.partial(_begin_with, placement.placed(start)))
        name += ", from a first-order start"
    return asked.using(name, reason, host_method=_Alone(), searches=(MipRounds,), lifted=lifted).wholly_in_numpy()


def _begin_with(first: Plan, _: Plan, runs: Runs, drive: Drive) -> None:
    found = drive(first).state
    for own, new in zip(runs.state.best, found.best, strict=True):
        own[:] = new
    runs.state.given[:], runs.state.evaluations[:] = True, found.evaluations


class _Alone(Method):
    default_budget, generation_size, revision = None, 1, 2004
