"""Write what the runs on a black box have seen into `Runs`. Each answer is a point that was called."""

import functools

import numpy as np

from jaxeda.methods.black_box.run import Run
from jaxeda.model.variables import Floats
from jaxeda.run import history
from jaxeda.run.runs import SOLUTIONS, Observed, Runs

_SHOWN = 50  # The last points before each count of calls stand for a population in plots.


def note(runs: Runs, number: int, run: Run) -> None:
    """Bring the state that progress and statuses are read from up to date."""
    state, archive = runs.state, run.archive
    state.evaluations[number] = state.generation[number] = archive.count
    if archive.count:
        state.best.x[number] = archive.x[archive.best]
        state.best.violation[number], state.best.objective[number] = archive.rank(archive.best)


def record(runs: Runs, each: list[Run]) -> None:
    """With the bounds and the curves, as a result needs them."""
    state, broken = runs.state, list[dict[str, float]]()
    for number, run in enumerate(each):
        note(runs, number, run)
        state.done[number], archive = run.done, run.archive
        if run.is_exact and run.search.is_exhaustive and np.isfinite(archive.violation[: archive.count]).all():
            state.bound[number] = state.best.objective[number] if state.best.violation[number] == 0 else np.inf
        if run.has_population:  # Its generations are spent, even where repeated points saved calls.
            state.budget[number] = archive.count
        runs.history[number] = _curve(run)
        broken.append(archive.constraints.broken(archive.rows[archive.best, 1:]) if archive.count else {})
    first = each[0].archive
    ends = {min(2**power, first.count) for power in range(4, max(first.count.bit_length(), 4) + 1)} - {0}
    runs.populations = {end: first.x[end - 1 - np.arange(_SHOWN) % end].T for end in ends}
    runs.observed = Observed(broken, functools.partial(_details, each))


def _curve(run: Run) -> Floats:
    archive, calls = run.archive, history.last_generations(run.archive.count)
    if not archive.count:
        return np.array([0, np.inf, np.inf, 0])
    best = np.array(archive.leaders)[np.searchsorted(archive.leaders, calls) - 1]
    return np.transpose([calls, archive.objective[best], archive.violation[best], np.searchsorted(run.restarts, calls)])


def _details(each: list[Run], best: int) -> tuple[dict[str, float], list[tuple[Floats, float]]]:
    archive, reals = each[best].archive, each[best].archive.within.space.reals
    is_known = archive.violation[archive.best] == 0 and not reals  # Slack is then worth nothing at these values.
    multipliers = archive.constraints.by_name([0.0 if is_known else np.nan] * (archive.rows.shape[1] - 1))
    archives = [archive, *(run.archive for run in each)]
    feasible = [(own, np.flatnonzero(own.violation[: own.count] == 0)) for own in archives]
    x, objective = (np.concatenate([getattr(own, name)[at] for own, at in feasible]) for name in ("x", "objective"))
    found: dict[bytes, tuple[Floats, float]] = {}
    for i in np.argsort(objective, kind="stable"):
        found.setdefault(x[i, reals:].tobytes(), (x[i], float(objective[i])))
        if len(found) == SOLUTIONS:
            break
    return multipliers, list(found.values())
