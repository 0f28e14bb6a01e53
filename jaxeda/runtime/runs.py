"""`Runs`: the state of all runs of a solve, on the host."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxeda.algorithms.base import State
from jaxeda.model.variables import Floats
from jaxeda.runtime import history
from jaxeda.runtime.task import Task


@dataclass
class Runs:
    """Each array has a leading run axis. `stopped` says why some are unfinished: "time_limit" or "interrupted".

    If `populations` is not None, it gets the first run's members at generations 1, 2, 4, ... and the last.
    `error` is the first that the model raised.
    """

    state: State
    history: Floats
    populations: dict[int, Floats] | None = None
    stopped: str | None = None
    error: Exception | None = None

    @property
    def resumable(self) -> bool:
        """Only then is each algorithm's own state kept, which is most of the memory."""
        return self.state.search is not None


def new_runs(task: Task, resumable: bool = False, snapshots: bool = False) -> Runs:
    state, slots = unstarted(task, np.arange(len(task.keys)))
    state, slots = jax.tree.map(
        lambda leaf: np.array(leaf, order="C"), (state if resumable else state._replace(search=None), slots)
    )
    return Runs(state, slots, {} if snapshots else None)


def unstarted(task: Task, index: Any) -> tuple[State, Floats]:
    """The state and history of the runs with these numbers, before their first generation. They may be read-only."""

    def first_state(run: int) -> State:
        engine, model = task.first_of(run)
        return jax.tree.map(np.asarray, engine.first_state(model, task.keys[run], task.budget, task.x0))  # type: ignore[no-any-return]

    if task.own_parameters:
        state = jax.tree.map(lambda *leaves: np.stack(leaves), *map(first_state, index))
    else:
        state = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (len(index), *leaf.shape)), first_state(0))
    slots = np.broadcast_to(0.0, (len(index), history.SLOTS if task.keeps_history else 0, history.COLUMNS))
    return state._replace(stream=task.keys[index]), slots
