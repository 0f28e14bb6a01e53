"""`Runs`: the state of all runs of a solve, on the host."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxeda.algorithms.base import State
from jaxeda.mip.state import SearchState
from jaxeda.model.variables import Floats
from jaxeda.run import history
from jaxeda.run.plan import Task


class Turns(NamedTuple):
    """Of a run's partner."""

    search: SearchState
    due: int  # The generation after which the next turn comes.
    spent: int = 0  # Evaluations.
    over: bool = False


@dataclass
class Runs:
    """Each array has a leading run axis. `stopped` says why some are unfinished: "time_limit" or "interrupted".

    If `populations` is not None, it gets the first run's members at generations 1, 2, 4, ... and the last.
    `error` is the first that the model raised. `turns` has the runs with a MIP search, and `news` the violation and
    objective of the best point that one of those has found, even in a round that is not yet over.
    """

    state: State
    history: Floats
    populations: dict[int, Floats] | None = None
    stopped: str | None = None
    error: Exception | None = None
    turns: dict[int, Turns] = field(default_factory=dict)
    news: tuple[float, float] = (np.inf, np.inf)
    resolution: float = 0.0  # A gap between the answer and its bound that counts as none.

    @property
    def resumable(self) -> bool:
        """Only then is each algorithm's own state kept, which is most of the memory."""
        return self.state.search is not None

    @property
    def best(self) -> tuple[float, float]:
        """The violation and the objective of the best point so far."""
        best = self.state.best
        at = np.lexsort((best.objective, best.violation))[0]
        return min((float(best.violation[at]), float(best.objective[at])), self.news)

    def due(self, own: slice) -> dict[int, int]:
        """For each of these runs whose partner is still at work, the generation of its next turn."""
        return {run: turns.due for run, turns in self.turns.items() if own.start <= run < own.stop and not turns.over}

    def are_finished(self, own: slice) -> bool:
        return bool(self.state.done[own].all()) and not self.due(own)


def run_of(states: State, run: int) -> State:
    """One of some runs on the host, without its algorithm's own part."""
    return jax.tree.map(lambda leaf: leaf[run].copy(), states._replace(search=None))


def put(states: State, run: int, state: State) -> None:
    """The inverse of `run_of`, in place."""
    for leaf, new in zip(jax.tree.leaves(states._replace(search=None)), jax.tree.leaves(state), strict=True):
        leaf[run] = new


def new_runs(task: Task, resumable: bool = False, snapshots: bool = False) -> Runs:
    state, slots = unstarted(task, np.arange(len(task.keys)))
    state, slots = jax.tree.map(
        lambda leaf: np.array(leaf, order="C"), (state if resumable else state._replace(search=None), slots)
    )
    return Runs(state, slots, {} if snapshots else None)


def unstarted(task: Task, index: Any) -> tuple[State, Floats]:
    """The state and history of the runs with these numbers, before their first generation. They may be read-only."""
    starts = np.broadcast_to(task.x0 if task.start is None else task.start, (len(task.keys), task.model.space.size))

    def first_state(run: int) -> State:
        engine, model = task.first_of(run)
        return jax.tree.map(np.asarray, engine.first_state(model, task.keys[run], task.budget, starts[run]))

    if task.own_parameters:
        state = jax.tree.map(lambda *leaves: np.stack(leaves), *map(first_state, index))
    else:
        state = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (len(index), *leaf.shape)), first_state(0))
    given = ~np.isnan(starts[index])
    best = state.best._replace(x=np.where(given, starts[index], task.model.space.home))
    state = state._replace(best=best, given=given)
    slots = np.broadcast_to(0.0, (len(index), history.SLOTS if task.keeps_history else 0, history.COLUMNS))
    return state._replace(stream=task.keys[index], target=np.full(len(index), task.target, state.target.dtype)), slots
