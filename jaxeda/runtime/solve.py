"""`solve` and `solve_batch`: check the input, run the loop in float64, and report."""

import math
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxeda.algorithms.base import Algorithm
from jaxeda.errors import InputError, non_negative, whole_number
from jaxeda.model.precision import float64
from jaxeda.model.problem import Problem, as_arrays
from jaxeda.runtime import progress as bars
from jaxeda.runtime.checkpoint import Checkpoint
from jaxeda.runtime.identity import identity
from jaxeda.runtime.loop import Loop, Work, new_work, plan
from jaxeda.runtime.program import Layout, Task
from jaxeda.runtime.registry import described, resolved
from jaxeda.runtime.result import BatchResult, Result, answers_of, result_of
from jaxeda.runtime.seeds import run_keys


def solve(
    problem: Problem,
    algorithm: str | Algorithm = "hybrid",
    *,
    runs: int = 1,
    seed: int = 0,
    args: Any = None,
    x0: Mapping[str, Any] | None = None,
    max_evaluations: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 30.0,
) -> Result:
    """Search for the best point of `problem`, in float64. Ctrl-C gives back the best so far.

    Args:
        problem: The model.
        algorithm: A name, or an object that holds the parameters, such as `EDAIImv(population_size=100)`.
        runs: How many independent runs to make, side by side.
        seed: With a run's number, this decides its random stream.
        args: Data for the model: any pytree of numbers and arrays. New data of the same shape compiles nothing.
        x0: A start, by name; it may leave variables out. The answer is never worse than a whole `x0`.
        max_evaluations: For each run. The published algorithms default to 200,000, and the hybrid to no limit.
        time_limit: Seconds, compilation included. Every run makes at least one generation.
        progress: Whether to show a bar. None shows one in a terminal or a notebook.
        batch_size: How many runs one device takes at a time. None chooses by memory.
        checkpoint: A file in which to save the runs. If it exists, they resume from it, bit for bit.
        checkpoint_every: Seconds between saves. The file is also saved at the end, and on Ctrl-C.

    >>> import jaxeda
    >>> problem = jaxeda.Problem({"n": jaxeda.Integer(0, 9)}, lambda v: (v["n"] - 6.8) ** 2)
    >>> jaxeda.solve(problem).x
    {'n': 7}
    """
    deadline, layout, chosen, saver = _deadline(time_limit), Layout(), resolved(algorithm), None
    if checkpoint is not None:
        saver = Checkpoint(Path(checkpoint), non_negative("checkpoint_every", checkpoint_every))
        chosen = saver.continuing(chosen)
    with float64():
        keys = run_keys(seed, range(whole_number("runs", runs, 1)))
        task = task_of(problem, chosen, keys, as_arrays(args), x0, max_evaluations)
        work = new_work(task, layout, resumable=saver is not None, snapshots=True)
        batch_size = _batch_size(batch_size)
        if saver:
            settings = {
                "runs": int(runs),
                "seed": int(seed),
                "max_evaluations": int(task.budget),
                "x0": [None if math.isnan(value) else value for value in task.x0.tolist()],
            }
            recognised, batch_size = identity(problem, task.model.args), plan(task, layout, batch_size)[1]
            batch_size = saver.restore(work, recognised, chosen, settings, batch_size)
        _run(Loop(task, layout, work, batch_size, deadline), task, progress, problem._sign, saver)
        return result_of(problem, task, work)


def solve_batch(
    problem: Problem,
    args: Any,
    algorithm: str | Algorithm = "hybrid",
    *,
    runs: int = 1,
    seed: int = 0,
    x0: Mapping[str, Any] | None = None,
    max_evaluations: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
) -> BatchResult:
    """Solve one instance for each leading index of the pytree `args`, in one compiled program over all devices.

    The other arguments are those of `solve`. Each instance gets the best of its own `runs`; `time_limit` is for all
    of them together. An instance that fails changes nothing for the others.
    """
    deadline, layout = _deadline(time_limit), Layout(own_args=True, history=False)
    with float64():
        args, runs = as_arrays(args), whole_number("runs", runs, 1)
        keys = run_keys(seed, range(_instances(args) * runs))
        task = task_of(problem, algorithm, keys, jax.tree.map(lambda leaf: leaf[0], args), x0, max_evaluations)
        repeated = jax.tree.map(lambda leaf: np.repeat(leaf, runs, axis=0), args) if runs > 1 else args
        task = task._replace(model=task.model.with_args(repeated))
        work = new_work(task, layout)
        _run(Loop(task, layout, work, _batch_size(batch_size), deadline), task, progress, None, None)
        answers = answers_of(problem, task, layout, work)
        return answers.batch(problem, answers.best(runs))


def task_of(
    problem: Problem,
    algorithm: str | Algorithm,
    keys: Any,
    args: Any = None,
    x0: Mapping[str, Any] | None = None,
    max_evaluations: int | None = None,
) -> Task:
    """A checked task. Its numbers all have fixed types, so that 1 and 1.0 share a program."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a jaxeda.Problem, not {type(problem).__name__}")
    chosen = resolved(algorithm)
    budget = chosen._budget(max_evaluations)
    chosen = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), chosen._fitted(budget))
    return Task(chosen, problem._model(args), keys, np.int64(budget), problem._flat_start(x0))


def _run(loop: Loop, task: Task, progress: bool | None, sign: float | None, saver: Checkpoint | None) -> None:
    total = None if task.algorithm._default_budget is None else int(task.budget) * len(task.keys)
    name = described(task.algorithm)["name"]
    with bars.progress_bar(progress, total=total, desc=name, unit=" evals", unit_scale=True) as bar:

        def after_chunk(work: Work) -> None:
            bars.show(bar, work, sign)
            if saver:
                saver.save_if_due(work)

        work = loop.run(after_chunk)
    if saver:
        saver.save(work)


def _deadline(time_limit: float | None) -> float:
    return math.inf if time_limit is None else time.monotonic() + non_negative("time_limit", time_limit)


def _batch_size(batch_size: int | None) -> int | None:
    return None if batch_size is None else whole_number("batch_size", batch_size, 1)


def _instances(args: Any) -> int:
    lengths = {
        f"args{jax.tree_util.keystr(path)}": len(leaf) if leaf.ndim else None
        for path, leaf in jax.tree_util.tree_leaves_with_path(args)
    }
    found = set(lengths.values())
    if len(found) != 1 or not (count := found.pop()):
        listed = ", ".join(f"{name} has {'no axis' if n is None else n}" for name, n in list(lengths.items())[:6])
        raise InputError(
            "every array in args needs the same leading axis, with one entry for each instance and at least one "
            f"(a list is not an array: use numpy.array); {listed or 'args is empty'}"
        )
    return count
