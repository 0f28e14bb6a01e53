"""The answers of runs on a black box. Each is a point that was called, so nothing here makes another call."""

from typing import NamedTuple

import numpy as np

from jaxeda.black_box.run import Run
from jaxeda.model.flat import FlatProblem
from jaxeda.model.variables import Floats
from jaxeda.results.answers import Answers
from jaxeda.results.details import Solution
from jaxeda.results.result import Result, with_source
from jaxeda.results.runners_up import FEW
from jaxeda.results.status import statuses_of
from jaxeda.run import history
from jaxeda.run.history import History
from jaxeda.run.plan import Plan
from jaxeda.run.runs import Runs

_SHOWN = 50  # The last points before each count of calls stand for a population in plots.


def note(runs: Runs, number: int, run: Run) -> None:
    """Bring the state that progress and statuses are read from up to date."""
    state, archive = runs.state, run.archive
    state.evaluations[number] = state.generation[number] = archive.count
    if archive.count:
        state.best.x[number] = archive.x[archive.best]
        state.best.violation[number], state.best.objective[number] = archive.rank(archive.best)


def answers_of(problem: FlatProblem, plan: Plan, runs: Runs, each: list[Run]) -> Answers:
    state, (x, objective, violation) = runs.state, map(np.array, runs.state.best)
    for number, run in enumerate(each):
        state.done[number], archive = run.done, run.archive
        if run.is_exact and run.search.is_exhaustive and np.isfinite(archive.violation[: archive.count]).all():
            state.bound[number] = objective[number] if violation[number] == 0 else np.inf
        if plan.host_method is None:  # A population's generations are spent, even where repeated points saved calls.
            state.budget[number] = archive.count
    bound = np.where(np.isfinite(state.bound), state.bound, np.nan)
    statuses = statuses_of(plan.method, plan.model.space, state, violation, runs.stopped, np.isfinite(bound))
    shown, calls = problem.sign * np.where(violation < np.inf, objective, np.nan) + 0.0, np.array(state.evaluations)
    return Answers(
        x, objective[:, None], shown, violation, calls, *statuses, problem.sign * bound + 0.0, 0.0 * abs(bound)
    )


def curves_of(problem: FlatProblem, each: list[Run]) -> History:
    """A call counts as a generation."""
    slots, counts = np.zeros((len(each), history.SLOTS, history.COLUMNS)), [run.archive.count for run in each]
    for own, run in zip(slots, each, strict=True):
        archive, calls = run.archive, history.last_generations(run.archive.count)
        if archive.count:
            best = np.array(archive.leaders)[np.searchsorted(archive.leaders, calls) - 1]
            own[:] = np.transpose(
                [calls, archive.objective[best], archive.violation[best], np.searchsorted(run.restarts, calls)]
            )
        else:
            own[:] = 0, np.inf, np.inf, 0
    ends = {min(2**power, counts[0]) for power in range(4, max(counts[0].bit_length(), 4) + 1)} - {0}
    populations = {end: each[0].archive.x[end - 1 - np.arange(_SHOWN) % end].T for end in ends}
    return history.curves(problem, slots, np.array(counts), populations)


def result_of(problem: FlatProblem, plan: Plan, runs: Runs, each: list[Run]) -> Result:
    answers = answers_of(problem, plan, runs, each)
    archive = each[best := int(answers.best(len(each))[0])].archive
    broken = archive.constraints.broken(archive.rows[archive.best, 1:])
    result = answers.result(problem, plan.summary(), best, curves_of(problem, each), broken)
    is_known = (
        result.feasible and not problem.space.reals
    )  # With the discrete values held, slack is then worth nothing.
    multipliers = archive.constraints.by_name([0.0 if is_known else np.nan] * (archive.rows.shape[1] - 1))
    return with_source(result, _Details(multipliers, _solutions(problem, [each[best], *each])))


def _solutions(problem: FlatProblem, each: list[Run]) -> list[Solution]:
    feasible = [(run.archive, np.flatnonzero(run.archive.violation[: run.archive.count] == 0)) for run in each]
    x, objective = (np.concatenate([getattr(a, name)[at] for a, at in feasible]) for name in ("x", "objective"))
    found: dict[bytes, tuple[Floats, float]] = {}
    for i in np.argsort(objective, kind="stable"):
        found.setdefault(x[i, problem.space.reals :].tobytes(), (x[i], float(objective[i])))
        if len(found) == FEW:
            break
    return [Solution(problem.encoding.decode(point), problem.sign * value + 0.0) for point, value in found.values()]


class _Details(NamedTuple):
    by_constraint: dict[str, float]
    runners_up: list[Solution]

    def multipliers(self) -> dict[str, float]:
        return self.by_constraint

    def solutions(self) -> list[Solution]:
        return self.runners_up
