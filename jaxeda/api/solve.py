"""`solve`: check the input, run the loop in float64, and report."""

import dataclasses
import math
import numbers
import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax

from jaxeda._jax.scopes import float64
from jaxeda.algorithms.base import Algorithm
from jaxeda.errors import InputError, non_negative, whole_number
from jaxeda.model.arguments import split
from jaxeda.model.problem import Problem, flat_of
from jaxeda.results.answers import result_of
from jaxeda.results.result import Result
from jaxeda.run import progress as bars
from jaxeda.run.checkpoint import Checkpoint
from jaxeda.run.identity import identity
from jaxeda.run.lockstep import Loop, plan
from jaxeda.run.mip_rounds import MipRounds
from jaxeda.run.plan import Task, for_solve, task_of
from jaxeda.run.progress import Progress
from jaxeda.run.registry import described, resolved
from jaxeda.run.runs import Runs, new_runs
from jaxeda.run.seeds import entropy_of, run_keys


def solve(
    problem: Problem,
    algorithm: str | Algorithm = "hybrid",
    *,
    runs: int = 1,
    seed: Any = 0,
    args: Any = None,
    x0: Mapping[str, Any] | None = None,
    max_evaluations: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 30.0,
    callback: Callable[[Progress], bool | None] | None = None,
    target: float | None = None,
) -> Result:
    """Search for the best point of `problem`, in float64. Ctrl-C gives back the best so far.

    Args:
        problem: The model.
        algorithm: A name, or an object that holds the parameters, such as `EDAIImv(population_size=100)`.
        runs: How many independent runs to make, side by side.
        seed: A whole number or a JAX key. With a run's number, this decides its random stream.
        args: Data for the model: any pytree. New data of the same shape compiles nothing.
        x0: A start, by name; it may leave variables out. The answer is never worse than a whole `x0`.
        max_evaluations: For each run. The published algorithms default to 200,000, and the hybrid to no limit.
        time_limit: Seconds, compilation included. Every run makes at least one generation.
        progress: Whether to show a bar. None shows one in a terminal or a notebook.
        batch_size: How many runs one device takes at a time. None chooses by memory.
        checkpoint: A file in which to save the runs. If it exists, they resume from it, bit for bit.
        checkpoint_every: Seconds between saves. The file is also saved at the end, and on Ctrl-C.
        callback: It is shown the best so far a few times a second, and ends the search by returning True.
        target: A run ends once it has a feasible objective this good.

    >>> import jaxeda
    >>> problem = jaxeda.Problem({"n": jaxeda.Integer(0, 9)}, lambda v: (v["n"] - 6.8) ** 2)
    >>> jaxeda.solve(problem).x
    {'n': 7}
    """
    deadline, flat, chosen, saver = deadline_of(time_limit), flat_of(problem), resolved(algorithm), None
    if checkpoint is not None:
        if not isinstance(checkpoint, str | os.PathLike):
            raise InputError(f"checkpoint must be the path of a file, not {checkpoint!r}")
        saver = Checkpoint(Path(checkpoint), non_negative("checkpoint_every", checkpoint_every))
        chosen = saver.continuing(chosen)
    if not (callback is None or callable(callback)):
        raise InputError(f"callback must be a function of one argument, not {callback!r}")
    refuse_tracers("solve", (args, x0, seed))
    with float64():
        keys, arguments = run_keys(seed, range(whole_number("runs", runs, 1))), split(args).in_float64()
        task, batch_size = task_of(flat, chosen, keys, arguments, x0, max_evaluations), checked_batch_size(batch_size)
        refuse_tracers("solve", task.model.data)  # Which a function may have closed over.
        task = for_solve(dataclasses.replace(task, target=_to_reach(target, flat.sign)), deadline)
        state = new_runs(task, resumable=saver is not None, snapshots=True)
        partnership = None if task.lifted is None else MipRounds(task, state, time_limit)
        if saver:
            settings = {
                "runs": len(keys),
                "seed": entropy_of(seed),
                "max_evaluations": task.budget,
                "x0": [None if math.isnan(value) else value for value in task.x0.tolist()],
            } | ({} if target is None else {"target": task.target})
            known, size = identity(problem, arguments), plan(task, batch_size)[1]
            batch_size = saver.restore(state, known, chosen, task.engine.revision, settings, size)
        watchers: list[Callable[[Runs], None]] = [saver.save_if_due] if saver else []
        watchers += [bars.reporter(callback, flat.sign)] if callback else []
        run_with_a_bar(task, Loop(task, state, batch_size, deadline, partnership), progress, flat.sign, watchers)
        if saver:
            saver.save(state)
        if partnership:
            partnership.conclude()
        return result_of(flat, task, state)


def refuse_tracers(name: str, given: Any) -> None:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given)):
        raise InputError(f"{name} runs on the host, so it cannot be under jit, vmap or grad; call jaxeda.optimum there")


def run_with_a_bar(
    task: Task, loop: Loop, progress: bool | None, sign: float | None, watchers: list[Callable[[Runs], None]]
) -> None:
    total = None if task.engine.default_budget is None else task.budget * len(task.keys)
    name = described(task.algorithm)["name"]
    with bars.progress_bar(progress, total=total, desc=name, unit=" evals", unit_scale=True) as bar:

        def after_chunk(runs: Runs) -> None:
            bars.show(bar, runs, sign)
            for watcher in watchers:
                watcher(runs)

        loop.run(after_chunk)


def deadline_of(time_limit: float | None) -> float:
    return math.inf if time_limit is None else time.perf_counter() + non_negative("time_limit", time_limit)


def _to_reach(target: float | None, sign: float) -> float:
    if target is not None and (isinstance(target, bool) or not isinstance(target, numbers.Real) or math.isnan(target)):
        raise InputError(f"target must be a number, not {target!r}")
    return -math.inf if target is None else sign * float(target)


def checked_batch_size(batch_size: int | None) -> int | None:
    return None if batch_size is None else whole_number("batch_size", batch_size, 1)
