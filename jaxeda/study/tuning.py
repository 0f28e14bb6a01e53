"""Parameter tuning. Optuna proposes sets, and each batch of them is scored in one `vmap`."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxeda.core.scopes import float64
from jaxeda.errors import InputError
from jaxeda.methods import planner
from jaxeda.model.problem import Problem, as_it_is_now, flat_of
from jaxeda.model.variables import Floats
from jaxeda.run.driver import drive
from jaxeda.run.progress import progress_bar
from jaxeda.run.runs import new_runs
from jaxeda.run.seeds import run_keys
from jaxeda.search.base import Algorithm, unused_parameters
from jaxeda.study import statistics
from jaxeda.study.design import Design

_INFEASIBLE = 16.0


class Tuned(NamedTuple):
    algorithm: Algorithm
    changed: dict[str, Any]
    loss: float
    default_loss: float


def loss(runs: statistics.Scored, tolerance: float) -> Floats:
    """The powers of ten by which each run misses the success tolerance. An infeasible run is worse than any other."""
    with np.errstate(invalid="ignore"):
        digits = np.arcsinh(np.where(np.abs(runs.error) <= tolerance, 0, runs.error / tolerance / 2))
    return np.where(runs.violation > 0, _INFEASIBLE, np.minimum(digits / math.log(10), _INFEASIBLE - 1))


def final_points(problem: Problem, candidates: list[Algorithm], design: Design) -> tuple[Floats, Floats]:
    """The (candidates, runs) objectives and violations. Every candidate meets the same random streams."""
    with float64():
        keys, flat = run_keys(design.seed, range(design.runs)), flat_of(problem)
        plans = [planner.plan("study", flat, each, keys, max_evaluations=design.max_evaluations) for each in candidates]
        stacked = jax.tree.map(lambda *values: np.repeat(values, design.runs), *(plan.algorithm for plan in plans))
        keys = np.tile(keys, (len(candidates), 1))
        plan = dataclasses.replace(plans[0], algorithm=stacked, keys=keys, own_parameters=True, keeps_history=False)
        runs = drive(plan, new_runs(plan))
    if runs.stopped:
        raise runs.error or KeyboardInterrupt
    best, shape = runs.state.best, (len(candidates), design.runs)
    return flat.sign * np.reshape(best.objective, shape), np.reshape(best.violation, shape)


def _mean_losses(candidates: list[Algorithm], design: Design, targets: dict[str, float]) -> Floats:
    """Over all problems and runs. The first batch fills in `targets`, so that all batches are judged alike."""
    losses = []
    for name, problem in design.problems.items():
        objective, violation = final_points(problem, candidates, design)
        target = targets.setdefault(name, statistics.optimum_of(problem, objective, violation))
        tolerance = statistics.success_tolerance(problem, target)
        losses.append(loss(statistics.scored(problem, target, objective, violation, tolerance), tolerance))
    return np.asarray(np.mean(losses, axis=(0, 2)))


def _tunable(algorithm: Algorithm) -> Iterator[tuple[str, bool, Any, Any]]:
    """Each parameter's name, whether it is whole, and a range that takes in its present value."""
    for field in dataclasses.fields(algorithm):
        if field.metadata.get("tune") and field.name not in unused_parameters(algorithm):
            (low, high), own = field.metadata["tune"], getattr(algorithm, field.name)
            yield field.name, field.metadata["whole"], min(low, own), max(high, own)


def blind_trials(trials: int, batch: int) -> int:
    """How many sets are proposed before any loss is heeded: about a sixth, in whole batches."""
    return min(max(round(trials / 6 / batch), 1) * batch, trials)


def tune(design: Design, trials: int, batch: int, progress: bool | None) -> Tuned:
    """The best of `trials` sets of parameters for the design's one algorithm. The first set is its own."""
    try:
        import optuna
    except ImportError:
        raise InputError("tuning needs Optuna: pip install optuna") from None
    design = dataclasses.replace(design, problems={name: as_it_is_now(each) for name, each in design.problems.items()})
    ((name, default),) = design.algorithms.items()
    kinds = {True: optuna.distributions.IntDistribution, False: optuna.distributions.FloatDistribution}
    ranges: Any = {parameter: kinds[whole](low, high) for parameter, whole, low, high in _tunable(default)}
    if not ranges:
        raise InputError(f"{name} has no parameters to tune; choose one of the published algorithms")
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    sampler = optuna.samplers.TPESampler(seed=design.seed % 2**32, n_startup_trials=blind_trials(trials, batch))
    search = optuna.create_study(sampler=sampler)
    search.enqueue_trial({parameter: getattr(default, parameter) for parameter in ranges})
    targets: dict[str, float] = {}
    with progress_bar(progress, total=trials, unit="set") as bar:
        for done in range(0, trials, batch):
            asked = [search.ask(ranges) for _ in range(min(batch, trials - done))]
            candidates = [dataclasses.replace(default, **trial.params) for trial in asked]
            candidates += candidates[-1:] * (min(batch, trials) - len(asked))  # The last batch then compiles nothing.
            for trial, value in zip(asked, _mean_losses(candidates, design, targets), strict=False):
                search.tell(trial, float(value))
            bar.update(len(asked))
    winner = dataclasses.replace(default, **search.best_params)
    return Tuned(winner, search.best_params, search.best_value, search.trials[0].values[0])
