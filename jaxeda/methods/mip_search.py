"""The MIP search alone, for a large model that reads as algebra. A generation is one of its rounds."""

import time
from collections.abc import Callable

import numpy as np

from jaxeda.algorithms.population import best_of
from jaxeda.arrays import on_host
from jaxeda.hybrid import candidates, cost_model
from jaxeda.hybrid.algorithm import Hybrid
from jaxeda.methods.branch_and_bound import plans_for_the_host, wants_mip_search
from jaxeda.mip.availability import has_highs
from jaxeda.run import history, host_model
from jaxeda.run.driver import HostMethod
from jaxeda.run.mip_rounds import MipRounds
from jaxeda.run.plan import Plan
from jaxeda.run.runs import Runs, put, run_of


def plan(asked: Plan, hybrid: Hybrid) -> Plan | None:
    model = asked.model
    if not (wants_mip_search(hybrid) and plans_for_the_host(asked, hybrid) and cost_model.is_large(model)):
        return None
    reading = host_model.read(model, asked.deadline)
    if (
        time.perf_counter() >= asked.deadline
        or not has_highs()
        or not (lifted := reading.lifted(model, asked.deadline))
    ):
        return None
    reason = f"The model reads as algebra, and is too large for dense NLP solves, with {model.space.size:,} variables."
    name = "MIP search: outer approximation and large neighbourhood search"
    return asked.using(name, reason, host_method=MipSearch(), lifted=lifted).wholly_in_numpy()


class MipSearch(HostMethod):
    default_budget, generation_size, revision = None, 1, 2003

    def search(
        self, plan: Plan, runs: Runs, mip: MipRounds | None, run: int, deadline: float, watch: Callable[[], None]
    ) -> None:
        assert mip is not None
        while not runs.are_finished(slice(run, run + 1)):
            if not runs.state.done[run] and runs.state.generation[run] < runs.turns[run].due:
                _begin_round(plan, runs, run)
            if runs.stopped != "interrupted" and time.perf_counter() < deadline:
                mip.take_turn(run, (runs.state, runs.history), run, deadline, watch)
            watch()
            if runs.stopped == "interrupted" or time.perf_counter() >= deadline:
                return


def _begin_round(plan: Plan, runs: Runs, run: int) -> None:
    """The first begins by evaluating the start."""
    state, model = run_of(runs.state, run), plan.of_runs(run, in_numpy=True)[1]
    if not state.generation:
        with on_host():
            start = candidates.evaluate(model, model.space.snap(state.best.x[:, None]), np.ones(1, bool)).points  # type: ignore[arg-type]
            state = state._replace(best=best_of(state.best, start), evaluations=state.evaluations + 1)
    put(runs.state, run, state := state._replace(generation=state.generation + 1))
    history.record(runs.history[run], state)
    runs.report("the start")
    if run == 0 and runs.populations is not None:
        history.keep(runs.populations, int(state.generation), lambda: state.best.x[:, None])
