"""`Task`: what some runs are to do."""

import dataclasses
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxeda.algorithms.base import Algorithm, Engine, engine_of
from jaxeda.expression.functions import TapeFunctions
from jaxeda.hybrid import cost_model
from jaxeda.hybrid.waiting import WaitingEngine
from jaxeda.methods import first_order
from jaxeda.mip.availability import has_highs
from jaxeda.model.arguments import Arguments
from jaxeda.model.flat import FlatProblem
from jaxeda.model.model import Model
from jaxeda.model.variables import Floats
from jaxeda.reformulation.lifted import Lifted
from jaxeda.run import host_model, instances
from jaxeda.run.registry import resolved


@dataclass(frozen=True)
class Task:
    """`keys` has a leading run axis. So may `x0`, the algorithm's numbers with `own_parameters`, and the `own_args`.

    Runs make their first `numpy_generations` in NumPy, on the model `in_numpy`, and the rest in one fused program.
    With `lifted` they have a MIP search, which works on that form of the model.
    """

    algorithm: Algorithm
    model: Model
    keys: Any
    budget: int
    x0: Floats
    own_parameters: bool = False
    own_args: tuple[bool, ...] = ()
    keeps_history: bool = True
    in_numpy: Model | None = None
    numpy_generations: float = 0
    lifted: Lifted | None = None
    start: Floats | None = None  # A point that we have found, to take the place of `x0`.
    target: float = -math.inf  # To minimise.
    brevity: int = 0  # 1 if running it takes less time than compiling it, and 2 if far less.

    @property
    def waits(self) -> bool:
        """Whether all the searching is left to the MIP search."""
        return self.lifted is not None and cost_model.is_large(self.model)

    @property
    def bytes_of_own_args(self) -> int:
        """For one run."""
        return sum(array[0].nbytes for array, own in zip(self.model.data.args, self.own_args, strict=False) if own)

    @property
    def engine(self) -> Engine:
        return self._engine_of(self.algorithm)

    def of_runs(self, index: Any) -> tuple[Algorithm, Model]:
        """The algorithm and the model of these runs."""
        return _at(self.algorithm, index) if self.own_parameters else self.algorithm, self._model_of(self.model, index)

    def first_of(self, run: int) -> tuple[Engine, Model]:
        """The engine and the model with which a run begins."""
        return self._engine_of(self.of_runs(run)[0]), self._model_of(self.in_numpy or self.model, run)

    def _engine_of(self, algorithm: Algorithm) -> Engine:
        return WaitingEngine(algorithm) if self.waits else engine_of(algorithm).on(self.model)

    def _model_of(self, model: Model, index: Any) -> Model:
        return model.with_args(instances.at(self.model.data.args, self.own_args, index)) if self.own_args else model


def task_of(
    problem: FlatProblem,
    algorithm: str | Algorithm,
    keys: Any,
    args: Arguments | None = None,
    x0: Mapping[str, Any] | None = None,
    max_evaluations: int | None = None,
) -> Task:
    """A checked task. Its numbers all have fixed types, so that 1 and 1.0 share a program."""
    engine, model = engine_of(resolved(algorithm)), problem.model(args)
    budget = engine.budget(max_evaluations)
    fitted = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), engine.fitted(budget))
    if isinstance(model.functions, TapeFunctions):
        model = engine.informed(model, model.functions.description)
    task = Task(fitted, engine.prepared(model, budget), keys, budget, problem.start_from(x0))
    # A callback would take all the time of a compiled program too.
    return wholly_in_numpy(task) if engine.runs_in_numpy and model.functions.calls_host else task


def wholly_in_numpy(task: Task) -> Task:
    return dataclasses.replace(
        task, in_numpy=task.in_numpy or host_model.of(task.model, None), numpy_generations=np.inf
    )


def for_solve(task: Task, deadline: float) -> Task:
    """With a MIP search if the model allows one. A single run starts with no compiled solver if its algorithm can."""
    task = dataclasses.replace(task, model=engine_of(task.algorithm).prepared(task.model, task.budget, compiled=False))
    engine, alone = task.engine, len(task.keys) == 1
    if task.in_numpy is not None or not engine.runs_in_numpy or not (alone or engine.wants_partner):
        return task
    if task.model.sweep:  # It needs only values.
        return wholly_in_numpy(task)
    if cost_model.is_large(task.model) and first_order.suits(task.model, deadline - time.perf_counter()):
        start = first_order.start(task.model, task.x0, deadline)
        return wholly_in_numpy(dataclasses.replace(task, algorithm=engine.in_haste(), start=start))
    reading = host_model.read(task.model, deadline)

    def is_late() -> bool:
        return cost_model.is_large(task.model) and time.perf_counter() >= deadline

    if engine.wants_partner and not is_late() and (not cost_model.is_large(task.model) or has_highs()):
        task = dataclasses.replace(task, lifted=reading.lifted(task.model, deadline))
    if is_late() and not task.waits:  # The first step is then all, and is kept short.
        return wholly_in_numpy(dataclasses.replace(task, algorithm=engine.in_haste()))
    if task.waits or not alone:
        return wholly_in_numpy(task) if task.waits else task
    model = engine.informed(task.model, reading.description)
    in_numpy = host_model.of(model, reading.tape)
    algorithm, generations = engine.for_numpy(in_numpy, task.budget)
    return dataclasses.replace(task, algorithm=algorithm, model=model, in_numpy=in_numpy, numpy_generations=generations)


def _at(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)
