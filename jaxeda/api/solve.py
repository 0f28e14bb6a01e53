"""`solve`: check the input, run the loop in float64, and report."""

import math
import numbers
import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jaxeda._jax.scopes import float64
from jaxeda.algorithms.base import Algorithm
from jaxeda.errors import InputError, non_negative, whole_number
from jaxeda.methods import planner
from jaxeda.methods.planner import refuse_tracers
from jaxeda.model.arguments import split
from jaxeda.model.problem import Problem, flat_of
from jaxeda.results.answers import result_of
from jaxeda.results.result import Result
from jaxeda.run import progress as bars
from jaxeda.run.checkpoint import Checkpoint
from jaxeda.run.driver import drive
from jaxeda.run.identity import identity
from jaxeda.run.log import Log
from jaxeda.run.progress import Progress
from jaxeda.run.registry import resolved
from jaxeda.run.runs import new_runs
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
    verbose: bool = False,
    dtype: Any = "float64",
) -> Result:
    """Search for the best point of `problem`. Ctrl-C gives back the best so far.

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
        verbose: Whether to log the plan, each better point and bound, and the time of each part, as "jaxeda".
        dtype: "float32" searches in that. Answers are still verified in float64, and the hybrid's are polished there.

    >>> import jaxeda
    >>> problem = jaxeda.Problem({"n": jaxeda.Integer(0, 9)}, lambda v: (v["n"] - 6.8) ** 2)
    >>> jaxeda.solve(problem).x
    {'n': 7}
    """
    limits, flat, chosen, saver = limits_of(time_limit), flat_of(problem), resolved(algorithm), None
    if verbose not in (True, False):
        raise InputError(f"verbose must be True or False, not {verbose!r}")
    log = Log(verbose, flat.sign)
    if checkpoint is not None:
        if not isinstance(checkpoint, str | os.PathLike):
            raise InputError(f"checkpoint must be the path of a file, not {checkpoint!r}")
        saver = Checkpoint(Path(checkpoint), non_negative("checkpoint_every", checkpoint_every))
        chosen = saver.continuing(chosen)
    if not (callback is None or callable(callback)):
        raise InputError(f"callback must be a function of one argument, not {callback!r}")
    refuse_tracers("solve", (args, x0, seed))
    with float64(), log.shown():
        keys, arguments = run_keys(seed, range(whole_number("runs", runs, 1))), split(args).in_float64()
        batch_size, limits["target"] = checked_batch_size(batch_size), _to_reach(target, flat.sign)
        plan = planner.plan(
            "solve", flat, chosen, keys, arguments, x0, max_evaluations, dtype, resumable=saver is not None, **limits
        )
        if saver:
            start = [None if math.isnan(value) else value for value in plan.x0.tolist()]
            settings = {"runs": len(keys), "seed": entropy_of(seed), "max_evaluations": plan.budget, "x0": start}
            settings |= {} if target is None else {"target": plan.target}
            settings |= {} if plan.dtype == "float64" else {"dtype": plan.dtype}
            saver.expect(identity(problem, arguments), chosen, settings)
        log.head(plan.model, plan.summary())
        state, progress = new_runs(plan, saver is not None, log), bool(progress) if verbose else progress
        watchers = [bars.reporter(callback, flat.sign)] if callback else []
        drive(plan, state, batch_size, progress=progress, watchers=watchers, checkpoint=saver)
        log.begin("verification")
        result = result_of(flat, plan, state)
        bound = "" if result.bound is None else f" Bound {result.bound:.10g}."
        log.end(f"{result.message} Objective {result.objective:.10g}.{bound}")
        return result


def limits_of(time_limit: float | None) -> dict[str, float]:
    seconds = math.inf if time_limit is None else non_negative("time_limit", time_limit)
    return {"time_limit": seconds, "deadline": time.perf_counter() + seconds}


def _to_reach(target: float | None, sign: float) -> float:
    if target is not None and (isinstance(target, bool) or not isinstance(target, numbers.Real) or math.isnan(target)):
        raise InputError(f"target must be a number, not {target!r}")
    return -math.inf if target is None else sign * float(target)


def checked_batch_size(batch_size: int | None) -> int | None:
    return None if batch_size is None else whole_number("batch_size", batch_size, 1)
