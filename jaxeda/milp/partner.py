"""`Partner`: two searchers that work in rounds, side by side if there are two cores.

A round depends only on the state before it and the best point that it is given, so the cores change no result.
"""

from collections.abc import Callable
from concurrent.futures import wait
from dataclasses import replace

import numpy as np

from jaxeda import threads
from jaxeda.arrays import cores, on_host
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
        half, searchers = limits._replace(allowance=limits.allowance // 2), []
        for k, memory in enumerate(standing.memories):
            with on_host():
                effort = Effort(np.random.default_rng([*seed, standing.rounds, k]), half)
                searchers.append(Searcher(self._tools, memory, best, standing.bound, effort))
        first, second = searchers

        def found() -> Point:
            return min((best, first.best, second.best), key=lambda point: point.rank)

        quota = float(np.clip(tuning.ROUND_SHARE * standing.work, tuning.LEAST_ROUND, tuning.LONGEST_ROUND))
        proving, news = self._is_time_to_prove(standing, best), not standing.moves_in_vain or best is given
        if not standing.rounds:
            jobs = [lambda: first.open(quota), second.open_by_diving]
        elif proving:  # Each tree starts from its root again, so each is given as much as all before it.
            quota, hopeful = max(standing.work_to_prove, quota), best.violation == 0 and not _is_wide(standing, best)
            jobs = [
                lambda: first.prove(quota, hopeful),
                lambda: second.deepen(tuning.SHARE_BESIDE_A_PROOF * quota, news),
            ]
        else:
            share = tuning.SHARE_WHILE_IMPROVING if _is_improving(standing, best) else 1
            jobs = [lambda: first.explore(share * quota), lambda: second.deepen(quota, news)]
        _run(jobs, limits, lambda: meanwhile(found()))
        work = standing.work + first.effort.work + second.effort.work
        improved = found().is_clearly_better(standing.best)
        after = Standing(
            memories=(
                first.memory,
                second.memory if standing.rounds else replace(second.memory, tangents=first.memory.tangents),
            ),
            best=found(),
            bound=first.bound,
            rounds=standing.rounds + 1,
            work=work,
            work_to_prove=standing.work_to_prove + first.effort.work * (proving or not standing.rounds),
            work_to_improve=work if improved else standing.work_to_improve,
            moves_in_vain=0 if improved else standing.moves_in_vain + first.moves + second.moves,
            proving=standing.proving and not first.exhausted,
            finished=first.finished,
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


def _is_improving(standing: Standing, best: Point) -> bool:
    """Whether the search near the best point has gained of late."""
    near = standing.memories[1]
    fresh = near.failures < tuning.TIRING_MOVES and standing.work < 2 * standing.work_to_improve + 1
    return fresh and best.violation == 0 and near.centre.rank == best.rank


def _run(jobs: list[Callable[[], None]], limits: Limits, meanwhile: Callable[[], None]) -> None:
    """Off the main thread, which stays free to hear Ctrl-C. That sets `limits.halt`."""

    def in_numpy(job: Callable[[], None]) -> None:
        with on_host():
            job()

    with threads.pool(min(cores(), len(jobs))) as pool:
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
