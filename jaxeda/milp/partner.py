"""`Partner`: two searchers that work in rounds, side by side if there are two cores.

A round depends only on the state before it and the best point that it is given, so the cores change no result.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace

import numpy as np

from jaxeda.arrays import on_host
from jaxeda.milp import tuning
from jaxeda.milp.effort import Effort, Limits
from jaxeda.milp.moves import Tools
from jaxeda.milp.searcher import Searcher
from jaxeda.milp.setting import Point, Setting
from jaxeda.milp.standing import Standing

_PAUSE = 0.25  # Seconds between two calls of `meanwhile`.


class Partner:
    def __init__(self, setting: Setting) -> None:
        self._setting, self._tools = setting, Tools(setting)

    def round(
        self, standing: Standing, given: Point, seed: list[int], limits: Limits, meanwhile: Callable[[Point], None]
    ) -> tuple[Standing, int]:
        """The next standing, and the evaluations spent. `given` is the best point of the rest of the search."""
        best = given if given.rank < standing.best.rank or not standing.rounds else standing.best
        half = limits._replace(allowance=limits.allowance // 2)
        with on_host():
            first, second = (
                Searcher(self._tools, memory, best, standing.bound, Effort(np.random.default_rng([*seed, standing.rounds, k]), half))
                for k, memory in enumerate(standing.memories)
            )

        def found() -> Point:
            return min((best, first.best, second.best), key=lambda point: point.rank)

        quota = float(np.clip(tuning.ROUND_SHARE * standing.work, tuning.LEAST_ROUND, tuning.LONGEST_ROUND))
        proving = standing.rounds > 0 and self._is_time_to_prove(standing, best)
        lead: Callable[[float], None] = first.explore
        if proving:  # Each tree starts from its root again, so each is given more than all before it.
            quota = max(tuning.PROVING_GROWTH * standing.work_to_prove, quota)
            lead = functools.partial(first.prove, hopeful=best.violation == 0 and not _is_wide(standing, best))
        near = quota * (tuning.SHARE_BESIDE_A_PROOF if proving else 1)
        if not proving and best.violation == 0 and standing.memories[1].failures < tuning.TIRING_MOVES and standing.memories[1].centre.rank == best.rank and standing.work < 2 * standing.work_to_improve + 1:
            quota *= tuning.SHARE_WHILE_IMPROVING
        jobs = [
            functools.partial(lead, quota),
            functools.partial(second.deepen, near, news=not standing.moves_in_vain or best is given),
        ]
        if not standing.rounds:
            jobs = [functools.partial(first.open, tuning.LEAST_ROUND), functools.partial(second.open_by_diving)]
        _run(jobs, limits, lambda: meanwhile(found()))
        work = standing.work + first.effort.work + second.effort.work
        improved = found().is_clearly_better(standing.best)
        after = Standing(
            memories=(first.memory, second.memory if standing.rounds else replace(second.memory, tangents=first.memory.tangents)),
            best=found(),
            bound=first.bound,
            rounds=standing.rounds + 1,
            work=work,
            work_to_prove=standing.work_to_prove + first.effort.work * (proving or not standing.rounds),
            work_to_improve=work if improved else standing.work_to_improve,
            moves_in_vain=0 if improved else standing.moves_in_vain + first.moves + second.moves,
            proving=standing.proving and not first.exhausted,
        )
        return after, first.effort.evaluations + second.effort.evaluations

    def _is_time_to_prove(self, standing: Standing, best: Point) -> bool:
        """While the gap is wide, a proof is far off and gets a smaller share of the work."""
        if not (self._setting.is_provable and standing.proving):
            return False
        wide = _is_wide(standing, best) if best.violation == 0 else self._setting.is_heavy
        return not wide or standing.work_to_prove <= tuning.FIRST_PROVING + tuning.SHARE_IF_WIDE * standing.work


def _is_wide(standing: Standing, best: Point) -> bool:
    return best.violation == 0 and best.objective - standing.bound > tuning.WIDE_GAP * abs(best.objective)


def _run(jobs: list[functools.partial[None]], limits: Limits, meanwhile: Callable[[], None]) -> None:
    """Off the main thread, which stays free to hear Ctrl-C. That sets `limits.halt`."""

    def in_numpy(job: Callable[[], None]) -> None:
        with on_host():
            job()

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with ThreadPoolExecutor(min(cores, len(jobs))) as pool:
        futures = [pool.submit(in_numpy, job) for job in jobs]
        try:
            while wait(futures, _PAUSE).not_done:
                meanwhile()
        except BaseException as error:
            limits.halt.set()
            if not isinstance(error, KeyboardInterrupt):
                raise
    for future in futures:
        future.result()
