"""`solve_batch`: many instances of one model, here or on a Dask cluster."""

import dataclasses
import math
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxeda.api.solve import checked_batch_size, limits_of
from jaxeda.core.platforms import cores
from jaxeda.core.scopes import float64
from jaxeda.errors import whole_number
from jaxeda.methods import mip, planner
from jaxeda.methods.planner import refuse_tracers
from jaxeda.methods.registry import resolved
from jaxeda.model import probing
from jaxeda.model.arguments import Arguments
from jaxeda.model.problem import Problem, as_it_is_now, flat_of
from jaxeda.results.answers import Answers, answers_of, batch_of
from jaxeda.results.result import BatchResult
from jaxeda.run import cluster, instances
from jaxeda.run import progress as bars
from jaxeda.run.driver import drive, runs_at_a_time
from jaxeda.run.plan import Plan
from jaxeda.run.runs import new_runs
from jaxeda.run.seeds import run_keys
from jaxeda.search.base import Algorithm
from jaxeda.search.options import HybridOptions

_RUNS_A_JOB = 128
_ONE_BY_ONE = "MIP search, for one instance after another"
_LEAST_SECONDS = 2.0  # For such an instance. With less, hardly any would be right.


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
    dtype: Any = "float64",
) -> BatchResult:
    """Solve one instance for each index along an axis of the pytree `args`.

    Args:
        in_axes: As in `jax.vmap`: the instance axis of each part of `args`, or None for a part that all share.
        x0: Each of its values is for all instances, or has a leading instance axis.
        workers: Start a local Dask cluster with this many processes.
        scheduler: The address of a Dask scheduler to use.

    The other arguments are those of `solve`. Each instance gets the best of its own `runs`; `time_limit` is for all
    of them together. An instance that fails changes nothing for the others.
    """
    deadline, problem = limits_of(time_limit)["deadline"], as_it_is_now(problem)
    flat, runs = flat_of(problem), whole_number("runs", runs, 1)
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
        job = _Job(problem, resolved(algorithm), arguments, own, keys, starts, max_evaluations, runs, dtype)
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
    dtype: Any

    def plan(self, deadline: float) -> Plan:
        first = self.arguments._replace(arrays=instances.at(self.arguments.arrays, self.own, 0))
        plan = planner.plan(
            "batch", flat_of(self.problem), self.algorithm, self.keys, first, None, self.max_evaluations, self.dtype
        )
        model = probing.for_instances(flat_of(self.problem), plan.model, self.arguments.arrays, self.own)
        whole = {"model": model, "x0": self.starts, "own_args": self.own}
        plan = dataclasses.replace(plan, deadline=deadline, keeps_history=False, **whole)
        if isinstance(self.algorithm, HybridOptions) and not plan.wants_float32 and mip.takes(plan, self.algorithm):
            reason = "The model is large and reads as algebra, so each instance gets a solve of its own."
            return plan.using(_ONE_BY_ONE, reason, numpy_generations=math.inf)
        return plan

    def solve(self, plan: Plan, batch_size: int | None, progress: bool | None, cores: int) -> Answers:
        """The best run of each instance."""
        if plan.name == _ONE_BY_ONE:
            return self._one_by_one(plan, progress)
        state = drive(plan, new_runs(plan), batch_size, progress=progress, cores=cores)
        answers = answers_of(flat_of(self.problem), plan, state, self.runs)
        return answers.at(answers.best(self.runs))

    def _one_by_one(self, plan: Plan, progress: bool | None) -> Answers:
        """Instances for which no time is left answer with their starting points."""
        flat, unstarted, found = flat_of(self.problem), new_runs(plan), list[Answers]()
        unstarted.stopped, firsts = "time_limit", range(0, len(self.keys), self.runs)
        with bars.progress_bar(progress, total=len(firsts), unit=" instances") as bar:
            for first in firsts:
                if (left := plan.deadline - (now := time.perf_counter())) <= 0:
                    break
                seconds = min(max(left / (len(firsts) - len(found)), _LEAST_SECONDS), left)
                given = self.arguments._replace(arrays=instances.at(self.arguments.arrays, self.own, first))
                keys, limits = self.keys[first : first + self.runs], {"deadline": now + seconds, "time_limit": seconds}
                own = planner.plan(
                    "solve", flat, self.algorithm, keys, given, self.starts[first], self.max_evaluations, **limits
                )
                answers = answers_of(flat, own, runs := drive(own, new_runs(own)), self.runs)
                found.append(answers.at(answers.best(self.runs)))
                bar.update()
                if runs.stopped == "interrupted":
                    unstarted.stopped = "interrupted"
                    break
        if len(found) < len(firsts):
            found.append(answers_of(flat, plan, unstarted, self.runs).at(list(firsts[len(found) :])))
        return Answers(*map(np.concatenate, zip(*found, strict=True)))


def _on_cluster(job: _Job, plan: Plan, batch_size: int | None, progress: bool | None, *where: Any) -> Answers:
    """Dask hands the part of a worker that dies to another one. What all parts share is sent to each worker once."""
    count, own = len(job.keys), [array for array, has in zip(job.arguments.arrays, job.own, strict=True) if has]
    shared = [None if has else array for array, has in zip(job.arguments.arrays, job.own, strict=True)]
    common = job._replace(arguments=job.arguments._replace(arrays=shared), keys=None, starts=None)

    def of_runs(part: slice) -> _Own:
        return _Own([array[part] for array in own], job.keys[part], job.starts[part], count)

    with cluster.client(*where) as client:
        sent, workers = client.submit(bytes, cluster.shipped(common), pure=False), sum(client.nthreads().values())
        # A part is to fill a worker's device, but to leave work for the other workers.
        filling = client.submit(_filling, sent, of_runs(slice(1))._replace(keys=job.keys), pure=False).result()
        size = math.ceil(max(_RUNS_A_JOB, min(filling, count / max(workers, 1))) / job.runs) * job.runs
        parts, found = [slice(first, first + size) for first in range(0, count, size)], {}
        seconds = max(plan.deadline - time.perf_counter(), 0) / math.ceil(len(parts) / max(workers, 1))
        calls = [(_part, sent, of_runs(part), batch_size, seconds) for part in parts]
        with bars.progress_bar(progress, total=len(parts), unit=" parts") as bar:
            for i, answers in cluster.results(client, calls):
                found[i] = answers
                bar.update()
    return Answers(*map(np.concatenate, zip(*(found[i] for i in range(len(parts))), strict=True)))


class _Own(NamedTuple):
    """What the runs of a part do not share with the others, and how many runs the whole batch has."""

    arrays: list[Any]
    keys: Any
    starts: Any
    total: int

    def job(self, common: bytes) -> _Job:
        job, remaining = cluster.received(common), iter(self.arrays)
        arrays = [next(remaining) if array is None else array for array in job.arguments.arrays]
        return job._replace(arguments=job.arguments._replace(arrays=arrays), keys=self.keys, starts=self.starts)  # type: ignore[no-any-return]


def _filling(common: bytes, own: _Own) -> int:
    """On a worker: how many runs its accelerators take at a time, or 0 if it would use a CPU."""
    with float64():
        plan = own.job(common).plan(math.inf)
        return runs_at_a_time(plan, own.total) * len(plan.devices) * plan.is_on_an_accelerator


def _part(common: bytes, own: _Own, batch_size: int | None, seconds: float) -> Answers:
    deadline, job = time.perf_counter() + seconds, own.job(common)
    with float64():
        plan = job.plan(deadline)
        return job.solve(plan, batch_size or runs_at_a_time(plan, own.total), False, 1)
