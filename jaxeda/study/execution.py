"""Run jobs on this machine or on a Dask cluster. Both yield (index, outcome) as jobs finish."""

import functools
import itertools
import threading
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import replace

from jaxeda.core import platforms, threads
from jaxeda.core.scopes import float64
from jaxeda.run import cluster
from jaxeda.run.driver import runs_at_a_time
from jaxeda.search.base import engine_of
from jaxeda.study.design import Design, Piece
from jaxeda.study.outcome import Job, Outcome
from jaxeda.study.side_by_side import Together, groups_of

Finished = Generator[tuple[int, Outcome], None, None]
_SPARE_THREADS, _MOST_THREADS = 2, 16  # Some are always waiting for their turn to trace.
_AHEAD = 6


def filling_the_device(design: Design, scheduler: str | None) -> Design:
    """The design with as many runs at a time as fit the accelerators here, or those of a worker of the scheduler."""
    if not design.may_change_batch_size:
        return design
    if scheduler is None:
        return replace(design, batch_size=_batch_size(design))
    with cluster.client(None, scheduler) as client:
        return replace(
            design, batch_size=client.submit(_batch_size_there, cluster.shipped(design), pure=False).result()
        )


def _batch_size(design: Design) -> int:
    if not platforms.is_accelerator(platforms.devices()[0]):
        return design.batch_size
    with float64():
        cells = itertools.product(design.problems, design.algorithms)
        plans = [design.job(Piece(*cell, range(1))).plan() for cell in cells]
        sizes = [runs_at_a_time(plan, design.runs) for plan in plans if plan.is_on_an_accelerator]
    return min(sizes, default=design.batch_size)


def _batch_size_there(design: bytes) -> int:
    return _batch_size(cluster.received(design))


def locally(jobs: list[Job], side_by_side: bool) -> Finished:
    """Threads compile the next jobs while others run: tracing uses only one core, and would leave the rest idle.

    On a CPU they also run them, if the model is pure JAX. An accelerator, or a user's Python, takes one job at a time.
    """
    groups, is_on_an_accelerator = [[i] for i in range(len(jobs))], platforms.is_accelerator(platforms.devices()[0])
    if side_by_side and is_on_an_accelerator:
        with float64():
            groups = groups_of([job.plan() for job in jobs])
    # Programs with derivatives compile slowest, so one that came last would leave the other cores with nothing to do.
    waiting = iter(sorted(groups, key=lambda group: -engine_of(jobs[group[0]].algorithm).derivatives))
    count, is_over = min(platforms.cores() + _SPARE_THREADS, _MOST_THREADS), threading.Event()
    pool, begun = threads.pool(count), dict[Future[list[Outcome] | None], list[int]]()

    def begin(group: list[Job]) -> list[Outcome] | None:
        """The outcomes, or None if the group is only compiled, for the caller's thread to run."""
        if not (is_on_an_accelerator or group[0].may_call_python()):
            return [group[0].run(is_over.is_set)]
        _compile(group)
        return None

    try:
        while True:
            for group in itertools.islice(waiting, count + _AHEAD - len(begun)):
                begun[pool.submit(begin, [jobs[k] for k in group])] = group
            if not begun:
                return
            done = wait(begun, return_when=FIRST_COMPLETED).done
            group = begun.pop(future := next(future for future in begun if future in done))
            yield from zip(group, future.result() or _outcomes([jobs[k] for k in group]), strict=True)
    finally:
        is_over.set()
        pool.shutdown(cancel_futures=True)


def _compile(group: list[Job]) -> None:
    if len(group) == 1:
        return group[0].compile()
    with float64():
        return Together([job.plan() for job in group]).compile()


def _outcomes(group: list[Job]) -> list[Outcome]:
    if len(group) == 1:
        return [group[0].run()]
    with float64():
        plans = [job.plan() for job in group]
        return list(map(Job.outcome, group, plans, Together(plans).finished()))


def on_cluster(jobs: list[Job], workers: int | None, scheduler: str | None) -> Finished:
    """Dask hands the job of a worker that dies to another one."""
    with cluster.client(workers, scheduler) as client:
        shipped = functools.cache(cluster.shipped)
        calls = [(_run_shipped, shipped(job.problem), job._replace(problem=None)) for job in jobs]  # type: ignore[arg-type]
        yield from cluster.results(client, calls)


def _run_shipped(problem: bytes, job: Job) -> Outcome:
    return job._replace(problem=cluster.received(problem)).run()
