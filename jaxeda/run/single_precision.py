"""A search in float32: what it is given, and how its points come back to float64.

The host keeps every state in float64, which holds each float32 exactly. Only the compiled program is narrow.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from jaxeda.core import platforms
from jaxeda.core.arrays import on_host
from jaxeda.core.scopes import precision
from jaxeda.model.model import Model
from jaxeda.run import history
from jaxeda.run.plan import Plan
from jaxeda.run.runs import Runs, new_runs
from jaxeda.search.base import engine_of

_MOST_EVALUATIONS = 2**30  # Counts are 32-bit too.
_SHARE_TO_POLISH = 0.2  # At most, of the evaluations and of the time.
_MOST_RUNS_IN_NUMPY = 30  # Polishing more takes longer than compiling.
_LEAST_TOLERANCE = 1e-4  # Of an equality, where a polish will follow. Rounding alone may break a narrower one.


def narrowed(plan: Plan, model: Callable[[], Model]) -> Plan:
    """`plan` with its search in float32. `model` gives its model in the present precision."""
    with precision(x64=False):
        traced = model()
        if plan.engine.derivatives:  # What can be differentiated is found by tracing, which must be in this scope.
            traced.functions.fingerprint_for(plan.engine.derivatives)
            _ = traced.functions.relaxable if plan.engine.derivatives > 1 else traced.functions.gradient_mode
    searched, reserve = dataclasses.replace(plan.model, data=traced.data, functions=traced.functions), 0
    if polish := plan.engine.polish(plan.model):
        spare = min(int(_SHARE_TO_POLISH * plan.budget), plan.budget - plan.engine.generation_size)
        reserve = min(polish.evaluations, spare) * (spare >= engine_of(polish.algorithm).generation_size)
    if reserve:
        searched = dataclasses.replace(searched, equality_tolerance=max(searched.equality_tolerance, _LEAST_TOLERANCE))
    budget = min(plan.budget - reserve, _MOST_EVALUATIONS)
    return dataclasses.replace(plan, in_float32=searched, budget=budget, evaluations_to_polish=reserve)


def end_of_the_search(plan: Plan, now: float) -> float:
    """The deadline that leaves time for the polish."""
    is_shared = plan.evaluations_to_polish and now < plan.deadline < math.inf
    return plan.deadline - _SHARE_TO_POLISH * (plan.deadline - now) if is_shared else plan.deadline


def widen(plan: Plan, runs: Runs, drive: Callable[[Plan, Runs], Runs]) -> None:
    """Make each run's best point a valid one in float64, and polish it on the CPU. No proof in float32 counts."""
    state = runs.state
    with on_host():
        state.best.x[:] = plan.model.space.snap(state.best.x.T).T
    state.bound[:] = -np.inf
    if not plan.evaluations_to_polish or runs.stopped == "interrupted":
        return
    runs.log.begin("polishing in float64")
    polishing = _polishing(plan, np.array(state.best.x))
    polished = new_runs(polishing)
    try:
        drive(polishing, polished)
    except KeyboardInterrupt:
        runs.stopped = "interrupted"
    found = polished.state
    is_scored = found.best.violation < np.inf
    for own, new in zip(state.best, found.best, strict=True):
        own[is_scored] = new[is_scored]
    state.evaluations[:] += found.evaluations
    if runs.history.size:
        history.record_all(runs.history, state)


def _polishing(plan: Plan, starts: np.ndarray) -> Plan:
    polish = plan.engine.polish(plan.model)
    assert polish is not None
    with platforms.on_the_cpu():
        devices = tuple(platforms.devices())
    polishing = dataclasses.replace(
        plan,
        algorithm=polish.algorithm,
        x0=starts,
        budget=plan.evaluations_to_polish,
        target=-math.inf,
        devices=devices,
        in_float32=None,
        evaluations_to_polish=0,
        keeps_history=False,
        start=None,
    )
    is_brief = len(starts) <= _MOST_RUNS_IN_NUMPY and polishing.engine.runs_in_numpy and plan.call != "batch"
    return polishing.wholly_in_numpy() if is_brief else polishing
