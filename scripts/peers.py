"""What the benchmarks measure against: SciPy's differential evolution, the C loop, and the clock."""

import csv
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxeda

EVALUATIONS = 200_000
TOLERANCE = 1e-4


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def succeeded(problem: jaxeda.Problem, objective: Any, feasible: Any) -> Any:
    """A design's optimum may be far below the suite's tolerance, so there the tolerance is relative."""
    return feasible & (np.abs(objective - problem.best_known) <= min(TOLERANCE, 1e-3 * abs(problem.best_known)))


def index_of(folder: Path) -> list[dict[str, str]]:
    """The rows of a folder's index.csv, if it has one."""
    index = folder / "index.csv"
    return list(csv.DictReader(index.read_text("utf-8-sig").splitlines())) if index.exists() else []


def best_known(folder: Path) -> dict[str, float]:
    return {row["name"]: float(row["best_known"]) for row in index_of(folder)}


def on_each_core(function: Callable[..., Any], calls: list[tuple[Any, ...]]) -> list[Any]:
    """The results of the calls, made side by side in processes that have one core each."""
    context, allowed = multiprocessing.get_context("spawn"), os.sched_getaffinity(0)
    cores = context.Queue()
    for core in allowed:
        cores.put(core)
    with ProcessPoolExecutor(len(allowed), context, _pin, (cores,)) as pool:
        return list(pool.map(function, *zip(*calls, strict=True)))


def _pin(cores: Any) -> None:
    os.sched_setaffinity(0, {cores.get()})


def print_rises(trials: list[str], table: np.ndarray, models: Any) -> None:
    """An ablation's table, from each solve's rise in loss for each trial. It is NaN where a trial changed nothing."""
    print(f"{'off':32}solves   rise  error  worst")
    for name, column in zip(trials, table.T, strict=True):
        if (known := column[~np.isnan(column)]).size:
            error, worst = known.std() / np.sqrt(max(len(known) - 1, 1)), models[np.nanargmax(column)]
            print(f"{name:32}{len(known):6}{known.mean():7.2f}{error:7.2f}{known.max():7.2f} {worst}")


class Process(NamedTuple):
    seconds: float
    megabytes: float
    stdout: str


def in_new_process(words: list[str], cache: str | None = None, folder: Path | None = None) -> Process:
    """Run Python with these arguments and this compilation cache, by default an empty one, in `folder`."""
    with tempfile.TemporaryDirectory() as empty, tempfile.TemporaryFile("w+") as errors:
        environment = os.environ | {"XDG_CACHE_HOME": cache or empty}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        began = time.perf_counter()
        child = subprocess.Popen(
            [sys.executable, *words], env=environment, cwd=folder, stdout=subprocess.PIPE, stderr=errors, text=True
        )
        stdout = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode and not stdout:
            errors.seek(0)
            raise RuntimeError(errors.read())
        return Process(
            time.perf_counter() - began, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10), stdout
        )


def c_loop(program: str, runs: int, name: str) -> tuple[float, np.ndarray]:
    """Its seconds, and each run's objective (NaN if infeasible)."""
    words = subprocess.run([program, str(runs), name], capture_output=True, text=True, check=True).stdout.split()
    return float(words[1]), np.array(words[-runs:], float)


def scipy_run(problem: jaxeda.Problem, seed: int) -> tuple[float, float, bool]:
    """Seconds, objective and feasibility of one vectorised `differential_evolution` of `EVALUATIONS` points.

    SciPy keeps its defaults, but never stops early and does not polish. It gets the model compiled by JAX, evaluated
    once for each population, and that compilation is not timed.
    """
    import jax
    import jax.numpy as jnp
    from scipy import optimize

    from jaxeda._jax.scopes import float64
    from jaxeda.model.problem import flat_of

    with float64():
        model = jax.tree.map(jnp.asarray, flat_of(problem).model())
        space, grid = model.space, model.space.grid
        population = 15 * space.size

        def point(z: Any) -> Any:  # SciPy searches the discrete variables by their positions.
            return jnp.concatenate([z[: space.reals], grid.value(z[space.reals :])])

        compiled = jax.jit(lambda z: model.rows(point(z)))
        known: dict[bytes, float] = {}

        def rows(z: np.ndarray) -> np.ndarray:
            members = z.reshape(space.size, -1)
            padded = np.concatenate([members, np.tile(members[:, :1], population - members.shape[1])], axis=1)
            values = np.asarray(compiled(padded))[:, : members.shape[1]]
            known.update(zip(map(np.ndarray.tobytes, members.T), values[0], strict=True))
            return values

        def constraints(z: np.ndarray) -> np.ndarray:
            known.clear()
            return rows(z)[1:].reshape(-1, *z.shape[1:])

        def objective(z: np.ndarray) -> np.ndarray:
            keys = [member.tobytes() for member in z.reshape(space.size, -1).T]
            return np.array([known[key] for key in keys]) if all(key in known for key in keys) else rows(z)[0]

        lower = np.concatenate([space.lower[: space.reals], grid.first])
        upper = np.concatenate([space.upper[: space.reals], grid.first + grid.count - 1])
        equality = np.arange(model.inequalities + model.equalities) >= model.inequalities
        band = problem.equality_tolerance
        limits = np.where(equality, -band, -np.inf), np.where(equality, band, problem.inequality_tolerance)
        rows(lower)
        seconds, found = timed(
            lambda: optimize.differential_evolution(
                objective,
                optimize.Bounds(lower, upper),
                constraints=optimize.NonlinearConstraint(constraints, *limits) if len(equality) else (),
                integrality=np.arange(space.size) >= space.reals,
                maxiter=EVALUATIONS // population - 1,
                atol=-1,
                tol=0,
                polish=False,
                vectorized=True,
                updating="deferred",
                seed=seed,
            )
        )
    return seconds, float(found.fun), getattr(found, "maxcv", 0) == 0
