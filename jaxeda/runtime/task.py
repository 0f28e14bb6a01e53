"""`Task`: what some runs are to do."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxeda.algebra.functions import TapeFunctions
from jaxeda.algorithms.base import Algorithm, Engine, engine_of
from jaxeda.model.arguments import Arguments
from jaxeda.model.flat import FlatProblem
from jaxeda.model.model import Model
from jaxeda.model.variables import Floats
from jaxeda.runtime import host_model
from jaxeda.runtime.registry import resolved


@dataclass(frozen=True)
class Task:
    """`keys` has a leading run axis. So have the algorithm's numbers with `own_parameters`, and `args` with `own_args`.

    Runs make their first `numpy_generations` in NumPy, on the model `in_numpy`, and the rest in one fused program.
    """

    algorithm: Algorithm
    model: Model
    keys: Any
    budget: int
    x0: Floats
    own_parameters: bool = False
    own_args: bool = False
    keeps_history: bool = True
    in_numpy: Model | None = None
    numpy_generations: float = 0

    @property
    def engine(self) -> Engine:
        return engine_of(self.algorithm)

    def of_runs(self, index: Any) -> tuple[Algorithm, Model]:
        """The algorithm and the model of these runs."""
        return _at(self.algorithm, index) if self.own_parameters else self.algorithm, self._model_of(self.model, index)

    def first_of(self, run: int) -> tuple[Engine, Model]:
        """The engine and the model with which a run begins."""
        return engine_of(self.of_runs(run)[0]), self._model_of(self.in_numpy or self.model, run)

    def _model_of(self, model: Model, index: Any) -> Model:
        return model.with_args(_at(self.model.data.args, index)) if self.own_args else model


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
    task = Task(fitted, model, keys, budget, problem.start_from(x0))
    # A callback would take all the time of a compiled program too.
    return wholly_in_numpy(task) if engine.runs_in_numpy and model.functions.calls_host else task


def wholly_in_numpy(task: Task) -> Task:
    return dataclasses.replace(
        task, in_numpy=task.in_numpy or host_model.of(task.model, None), numpy_generations=np.inf
    )


def started_in_numpy(task: Task) -> Task:
    """The task of a single run, which starts with no compiled solver if its algorithm can."""
    if task.in_numpy is not None or not task.engine.runs_in_numpy:
        return task
    description, tape = host_model.read(task.model)
    model = task.engine.informed(task.model, description)
    in_numpy = host_model.of(model, tape)
    algorithm, generations = task.engine.for_numpy(in_numpy, task.budget)
    return dataclasses.replace(task, algorithm=algorithm, model=model, in_numpy=in_numpy, numpy_generations=generations)


def _at(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)
