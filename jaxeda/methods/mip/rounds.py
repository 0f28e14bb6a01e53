"""`WorkerPair`: two workers that work in rounds, side by side if there are two cores.

A round depends only on the state before it and the best point that it is given, so the cores change no result.
"""

from collections.abc import Callable
from concurrent.futures import wait
from dataclasses import replace

import numpy as np

from jaxeda.core import threads
from jaxeda.core.arrays import on_host
from jaxeda.core.platforms import cores
from jaxeda.methods.mip import tuning
from jaxeda.methods.mip.effort import Effort, Limits
from jaxeda.methods.mip.presolved import Point, PresolvedModel
from jaxeda.methods.mip.state import SearchState
from jaxeda.methods.mip.subproblems import Structure
from jaxeda.methods.mip.worker import Worker
from jaxeda.search.order import clearly_better

_PAUSE = 0.25  # Seconds between two calls of `meanwhile`.


class WorkerPair:
    def __init__(self, presolved: PresolvedModel) -> None:
        self._presolved, self._structure = presolved, Structure(presolved)
        self.found_by = ""  # The heuristic that gave the best point of the latest round.

    def round(
        self, search: SearchState, given: Point, seed: list[int], limits: Limits, meanwhile: Callable[[Point], None]
    ) -> tuple[SearchState, int]:
        """The next state, and the evaluations spent. `given` is the best point of the rest of the search."""
        best = given if given.rank < search.best.rank or not search.rounds else search.best
        half, workers = limits._replace(allowance=limits.allowance // 2), []
        for k, state in enumerate(search.workers):
            with on_host():
                effort = Effort(np.random.default_rng([*seed, search.rounds, k]), half)
                workers.append(Worker(self._structure, state, best, search.bound, effort))
        first, second = workers

        def found() -> Point:
            leader = min(workers, key=lambda worker: worker.best.rank)
            self.found_by = leader.found_by
            return leader.best

        quota = float(np.clip(tuning.ROUND_SHARE * search.work, tuning.LEAST_ROUND, tuning.LONGEST_ROUND))
        proving, best_changed = self._is_time_to_prove(search, best), not search.progress.trials or best is given
        if not search.rounds:
            jobs = [lambda: first.solve_root(quota), second.dive_from_root]
        elif proving:  # Each tree starts from its root again, so each is given as much as all before it.
            quota, gap_is_small = max(search.work_to_prove, quota), best.violation == 0 and not _is_wide(search, best)
            jobs = [
                lambda: first.prove(quota, gap_is_small),
                lambda: second.intensify(tuning.SHARE_BESIDE_A_PROOF * quota, best_changed),
            ]
        else:
            share = tuning.SHARE_WHILE_IMPROVING if _is_improving(search, best) else 1
            jobs = [lambda: first.diversify(share * quota), lambda: second.intensify(quota, best_changed)]
        _run(jobs, limits, lambda: meanwhile(found()))
        work = search.work + first.effort.work + second.effort.work
        improved = clearly_better(found(), search.best)
        after = SearchState(
            workers=(
                first.state,
                second.state if search.rounds else replace(second.state, tangents=first.state.tangents),
            ),
            best=found(),
            bound=first.bound,
            rounds=search.rounds + 1,
            work=work,
            work_to_prove=search.work_to_prove + first.effort.work * (proving or not search.rounds),
            progress=search.progress.after(work, bool(improved), first.attempts + second.attempts),
            proving=search.proving and not first.exhausted,
            finished=first.finished,
        )
        return after, first.effort.evaluations + second.effort.evaluations

    def _is_time_to_prove(self, search: SearchState, best: Point) -> bool:
        """While the gap is wide, a proof is far off and gets a smaller share of the work."""
        if not (self._presolved.is_provable and search.proving):
            return False
        if self._presolved.disjunctions > len(self._presolved.integers):  # No neighbourhood can search those.
            return True
        wide = _is_wide(search, best) if best.violation == 0 else self._presolved.has_many_products
        return not wide or search.work_to_prove <= tuning.FIRST_PROVING + tuning.SHARE_IF_WIDE * search.work


def _is_wide(search: SearchState, best: Point) -> bool:
    return best.violation == 0 and best.objective - search.bound > tuning.WIDE_GAP * abs(best.objective)


def _is_improving(search: SearchState, best: Point) -> bool:
    """Whether the search near the best point has gained of late."""
    near = search.workers[1]
    fresh = near.failures < tuning.STALL_LIMIT and search.work < 2 * search.progress.improved_at + 1
    return fresh and best.violation == 0 and near.incumbent.rank == best.rank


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
