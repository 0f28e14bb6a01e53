"""`solve_batch`: many instances of one model, here or on a Dask cluster."""

import dataclasses
import math
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxeda._jax.scopes import float64
from jaxeda.algorithms.base import Algorithm
from jaxeda.api.solve import checked_batch_size, limits_of
from jaxeda.arrays import cores
from jaxeda.errors import whole_number
from jaxeda.methods import planner
from jaxeda.methods.planner import refuse_tracers
from jaxeda.model.arguments import Arguments
from jaxeda.model.problem import Problem, flat_of
from jaxeda.results.answers import Answers, answers_of, batch_of
from jaxeda.results.result import BatchResult
from jaxeda.run import cluster, instances, queues
from jaxeda.run import progress as bars
from jaxeda.run.driver import drive
from jaxeda.run.lockstep import layout
from jaxeda.run.plan import Plan
from jaxeda.run.registry import resolved
from jaxeda.run.runs import new_runs
from jaxeda.run.seeds import run_keys

_RUNS_A_JOB = 128


def solve_batch(
    problem: Problem,
    args: Any,
    algorithm: str | Algorithm = "hybrid",
    *,
    runs: int = 1,
    seed: Any = 0,
    x0: Mapping[str, Any] | None = None,
    max_evaluations: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    in_axes: Any = 0,
    workers: int | None = None,
    scheduler: str | None = None,
) -> BatchResult:
    """Solve one instance for each index along an axis of the pytree `args`, in one compiled program.

    Args:
        in_axes: As in `jax.vmap`: the instance axis of each part of `args`, or None for a part that all share.
        x0: Each of its values is for all instances, or has a leading instance axis.
        workers: Start a local Dask cluster with this many processes.
        scheduler: The address of a Dask scheduler to use.

    The other arguments are those of `solve`. Each instance gets the best of its own `runs`; `time_limit` is for all
    of them together. An instance that fails changes nothing for the others.
    """
    deadline, flat, runs = limits_of(time_limit)["deadline"], flat_of(problem), whole_number("runs", runs, 1)
    cluster.require_dask(workers, scheduler)
    refuse_tracers("solve_batch", (args, x0, seed))
    with float64():
        arguments, own, count = instances.with_instances_first(args, in_axes)
        starts, keys = instances.starts(flat, x0, count), run_keys(seed, range(count * runs))
        arrays = [
            np.repeat(array, runs, axis=0) if has and runs > 1 else array
            for array, has in zip(arguments.arrays, own, strict=True)
        ]
        arguments, starts = arguments._replace(arrays=arrays), np.repeat(starts, runs, axis=0)
        job = _Job(problem, resolved(algorithm), arguments, own, keys, starts, max_evaluations, runs)
        plan, batch_size = job.plan(deadline), checked_batch_size(batch_size)
        if workers is None and scheduler is None:
            answers = job.solve(plan, batch_size, progress, cores())
        else:
            answers = _on_cluster(job, plan, batch_size, progress, workers, scheduler)
        return batch_of(flat, plan, answers, runs)


class _Job(NamedTuple):
    """Some whole instances. `keys`, `starts` and the `own` ones among the arguments have an entry for each run."""

    problem: Problem
    algorithm: Algorithm
    arguments: Arguments
    own: tuple[bool, ...]
    keys: Any
    starts: Any
    max_evaluations: int | None
    runs: int

    def plan(self, deadline: float) -> Plan:
        first = self.arguments._replace(arrays=instances.at(self.arguments.arrays, self.own, 0))
        plan = planner.plan(
            "batch", flat_of(self.problem), self.algorithm, self.keys, first, None, self.max_evaluations
        )
        whole = {"model": plan.model.with_args(self.arguments.arrays), "x0": self.starts, "own_args": self.own}
        return dataclasses.replace(plan, deadline=deadline, keeps_history=False, **whole)

    def solve(self, plan: Plan, batch_size: int | None, progress: bool | None, cores: int) -> Answers:
        """The best run of each instance."""
        state = drive(plan, new_runs(plan), batch_size, progress=progress, cores=cores)
        answers = answers_of(flat_of(self.problem), plan, state, self.runs)
        return answers.at(answers.best(self.runs))


def _on_cluster(job: _Job, plan: Plan, batch_size: int | None, progress: bool | None, *where: Any) -> Answers:
    """Dask hands the part of a worker that dies to another one. What all parts share is sent to each worker once."""
    size = math.ceil(_RUNS_A_JOB / job.runs) * job.runs
    parts = [slice(first, first + size) for first in range(0, len(job.keys), size)]
    batch_size = queues.slots_for(plan, batch_size) if queues.suits(plan) else layout(plan, batch_size)[1]
    shared = [None if has else array for array, has in zip(job.arguments.arrays, job.own, strict=True)]
    common = job._replace(arguments=job.arguments._replace(arrays=shared), keys=None, starts=None)
    with cluster.client(*where) as client, bars.progress_bar(progress, total=len(parts), unit=" parts") as bar:
        sent, found = client.submit(bytes, cluster.shipped(common), pure=False), {}
        waves = math.ceil(len(parts) / max(sum(client.nthreads().values()), 1))
        seconds = max(plan.deadline - time.perf_counter(), 0) / waves
        own = [array for array, has in zip(job.arguments.arrays, job.own, strict=True) if has]
        calls = [
            (_part, sent, [a[part] for a in own], job.keys[part], job.starts[part], batch_size, seconds)
            for part in parts
        ]
        for i, answers in cluster.results(client, calls):
            found[i] = answers
            bar.update()
    return Answers(*map(np.concatenate, zip(*(found[i] for i in range(len(parts))), strict=True)))


def _part(common: bytes, own: list[Any], keys: Any, starts: Any, batch_size: int, seconds: float) -> Answers:
    job, remaining, deadline = cluster.received(common), iter(own), time.perf_counter() + seconds
    arrays = [next(remaining) if array is None else array for array in job.arguments.arrays]
    job = job._replace(arguments=job.arguments._replace(arrays=arrays), keys=keys, starts=starts)
    with float64():
        return job.solve(job.plan(deadline), batch_size, False, 1)
