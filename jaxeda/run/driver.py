"""The one driver, which carries out a plan for `solve`, a batch or a study."""

import abc
import dataclasses
import functools
import time
import warnings
from collections.abc import Callable, Sequence

from jaxeda.algorithms.base import Method
from jaxeda.run import progress as bars
from jaxeda.run import queues, single_precision
from jaxeda.run.checkpoint import Checkpoint
from jaxeda.run.lockstep import Lockstep, layout
from jaxeda.run.mip_rounds import MipRounds
from jaxeda.run.plan import Plan
from jaxeda.run.registry import name_of
from jaxeda.run.runs import Runs, new_runs


class HostMethod(Method, abc.ABC):
    """A method with a loop of its own on the host, in the place of a pure step. It takes one run at a time."""

    @abc.abstractmethod
    def search(
        self, plan: Plan, runs: Runs, mip: MipRounds | None, run: int, deadline: float, watch: Callable[[], None]
    ) -> None:
        """Take `run` to its end, to `deadline` or until it is interrupted. Call `watch` a few times a second."""


def drive(
    plan: Plan,
    runs: Runs,
    batch_size: int | None = None,
    *,
    progress: bool | None = False,
    watchers: Sequence[Callable[[Runs], None]] = (),
    checkpoint: Checkpoint | None = None,
    cores: int = 1,
) -> Runs:
    """Take `runs` to their end, or to the plan's deadline. The `watchers` see them a few times a second."""
    runs.log.begin("presolve")
    began = time.perf_counter()
    whole, plan = plan, dataclasses.replace(plan, deadline=single_precision.end_of_the_search(plan, began))
    mip = None if plan.lifted is None else MipRounds(plan, runs)
    if checkpoint:
        batch_size = checkpoint.restore(plan, runs, layout(plan, batch_size)[1])
        watchers = [checkpoint.save_if_due, *watchers]
        runs.report("the checkpoint")
    if plan.start and not runs.state.generation.any():
        _take_start(plan.start, runs, progress, watchers[checkpoint is not None :])
    total = None if plan.method.default_budget is None else plan.budget * len(plan.keys)
    with bars.progress_bar(progress, total=total, desc=name_of(plan.algorithm), unit=" evals", unit_scale=True) as bar:

        def watch() -> None:
            bars.show(bar, runs, runs.log.sign if plan.call == "solve" else None)
            for watcher in watchers:
                watcher(runs)

        if queues.suits(plan):
            queues.Queues(plan, runs, queues.slots_for(plan, batch_size), cores).run(watch)
        elif isinstance(method := plan.method, HostMethod):
            _in_turn(plan, runs, 1, lambda run, deadline: method.search(plan, runs, mip, run, deadline, watch))
        else:
            lockstep = Lockstep(plan, runs, batch_size, mip)
            _in_turn(plan, runs, lockstep.size, lambda first, deadline: lockstep.run(first, deadline, watch))
    if checkpoint:
        checkpoint.save(runs)
    if mip:
        mip.conclude()
    conclude(whole, runs, cores)
    _warn_if_compiling_took_the_time(runs, whole.deadline - began)
    return runs


def _warn_if_compiling_took_the_time(runs: Runs, seconds: float) -> None:
    compiling = runs.log.seconds_in("compiling")
    if runs.stopped == "time_limit" and compiling > seconds / 2 > 0 and runs.state.best.violation.any():
        warnings.warn(
            f"compiling took {compiling:.1f} s, which is most of the time limit, and not every run became feasible. "
            "Raise the limit, or solve again: the same model is seldom compiled twice",
            stacklevel=4,
        )


def conclude(plan: Plan, runs: Runs, cores: int = 1) -> None:
    """Bring the points of a search in float32 back to float64."""
    if plan.in_float32 is not None:
        single_precision.widen(plan, runs, functools.partial(drive, cores=cores))


def runs_at_a_time(plan: Plan, count: int) -> int:
    """How many of `count` runs like the plan's each of its devices takes side by side."""
    return queues.slots_for(plan, None, count) if queues.suits(plan) else layout(plan, None, count)[1]


def _take_start(start: Plan, runs: Runs, progress: bool | None, watchers: Sequence[Callable[[Runs], None]]) -> None:
    found = drive(start, new_runs(start, log=runs.log), progress=progress, watchers=watchers)
    for own, new in zip(runs.state.best, found.state.best, strict=True):
        own[:] = new
    runs.state.given[:], runs.state.evaluations[:] = True, found.state.evaluations
    runs.stopped = "interrupted" if found.stopped == "interrupted" else None


def _in_turn(plan: Plan, runs: Runs, size: int, search: Callable[[int, float], None]) -> None:
    """Search each piece of `size` runs, with an even share of the time that is left."""
    firsts = range(0, len(plan.keys), size)
    for done, first in enumerate(firsts):
        own, now = slice(first, first + size), time.perf_counter()
        try:
            if not runs.are_finished(own):
                search(first, now + (plan.deadline - now) / (len(firsts) - done))
        except KeyboardInterrupt:
            if not runs.state.generation[own].all():
                raise
            runs.stopped = "interrupted"
        if not runs.state.done[own].all():
            runs.stopped = runs.stopped or "time_limit"
