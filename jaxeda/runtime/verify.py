"""Evaluate each answer afresh, as `Problem.evaluate` will, before it is reported."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxeda.errors import InputError
from jaxeda.model.flat import FlatProblem, evaluator
from jaxeda.model.model import Model
from jaxeda.model.variables import Floats
from jaxeda.runtime import programs
from jaxeda.runtime.runs import Runs
from jaxeda.runtime.task import Task

_NUDGES = 2000


def verified(problem: FlatProblem, task: Task, runs: Runs) -> tuple[Floats, Floats]:
    """Each run's point to report, and its rows. That is `x0` if it is whole and no worse."""
    best, evaluate = runs.state.best, evaluator(task.model.functions, programs.for_points)
    x, found = np.array(best.x), []
    usable = _without_errors(runs)
    for group in np.arange(len(x))[:, None] if task.own_args else [np.arange(len(x))]:
        model = task.of_runs(group[0])[1]
        rows = np.full((len(group), 1 + model.inequalities + model.equalities), np.nan)
        if usable[group].any():
            rows[usable[group]] = evaluate(model.data, x[group[usable[group]]])
        for i in np.flatnonzero((best.violation[group] == 0) & (problem.verdict(rows, model)[1] > 0)):
            x[group[i]], rows[i] = _nudged(problem, model, evaluate, x[group[i]], rows[i])
        if not np.isnan(task.x0).any() and runs.error is None:
            (at_start,) = evaluate(model.data, task.x0[None])
            violation, at_x0 = (problem.verdict(part, model)[1] for part in (rows, at_start))
            worse = (at_x0 < violation) | ((at_x0 == violation) & (at_start[0] < rows[:, 0]))
            x[group[worse]], rows[worse] = task.x0, at_start
        found.append(rows)
    return x, np.concatenate(found)


def _without_errors(runs: Runs) -> Any:
    """Which runs' points the model can evaluate, as far as is known. If it has raised an error, this says so."""
    if runs.error is None:
        return np.ones(len(runs.state.done), bool)
    cause = next((line.strip() for line in str(runs.error).splitlines()[::-1] if "Error" in line), str(runs.error))
    usable = np.isfinite(runs.state.best.violation)
    if not usable.any():
        raise InputError(f"the model raised an error before it gave any finite point: {cause}") from runs.error
    outcome = "the search ended there" if runs.stopped == "interrupted" else "such points were passed over"
    warnings.warn(f"the model, or its derivative, raised an error, and {outcome}: {cause}", stacklevel=2)
    return usable


def _nudged(
    problem: FlatProblem, model: Model, evaluate: Callable[..., Floats], x: Floats, rows: Floats
) -> tuple[Floats, Floats]:
    """A search may end on the very edge of a constraint, where the last bit decides, and XLA rounds a batch and a
    single point differently. Move the reals by their last few bits until the single point is feasible too."""
    space, random = model.space, np.random.default_rng(0)
    least = problem.verdict(rows, model)[1]
    for attempt in range(_NUDGES if space.reals else 0):
        moved = (np.arange(space.size) < space.reals) & (random.random(space.size) < 0.5)
        size = 10.0 ** random.uniform(-16, min(-15 + attempt / 50, -11))
        trial = np.clip(x + moved * size * np.abs(x) * random.normal(size=space.size), space.lower, space.upper)
        (trial_rows,) = evaluate(model.data, trial[None])
        violation = problem.verdict(trial_rows, model)[1]
        if violation < least:
            x, rows, least = trial, trial_rows, violation
        if least == 0:
            break
    return x, rows
