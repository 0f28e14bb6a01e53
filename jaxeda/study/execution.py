"""Run jobs on this machine or on a Dask cluster. Both yield (index, outcome) as jobs finish."""

import functools
from collections.abc import Generator
from typing import Any

from jaxeda import threads
from jaxeda.run import cluster
from jaxeda.study.outcome import Job, Outcome

Finished = Generator[tuple[int, Outcome], None, None]
_THREADS, _AHEAD = 3, 10


def locally(jobs: list[Job]) -> Finished:
    """While one job runs, threads compile the next ones: tracing uses only one core, and would leave the rest idle."""
    pool = threads.pool(_THREADS)
    try:
        compiled: list[Any] = []
        for i, job in enumerate(jobs):
            compiled += [pool.submit(later.compile) for later in jobs[len(compiled) : i + 1 + _AHEAD]]
            compiled[i].result()
            yield i, job.run()
    finally:
        pool.shutdown(cancel_futures=True)


def on_cluster(jobs: list[Job], workers: int | None, scheduler: str | None) -> Finished:
    """Dask hands the job of a worker that dies to another one."""
    with cluster.client(workers, scheduler) as client:
        shipped = functools.cache(cluster.shipped)
        calls = [(_run_shipped, shipped(job.problem), job._replace(problem=None)) for job in jobs]  # type: ignore[arg-type]
        yield from cluster.results(client, calls)


def _run_shipped(problem: bytes, job: Job) -> Outcome:
    return job._replace(problem=cluster.received(problem)).run()
