"""On a large model with a MIP search, the MIP search does all the searching, and a step only counts its rounds."""

from collections.abc import Hashable
from typing import Any

from jaxeda.algorithms.base import Engine, State
from jaxeda.algorithms.population import best_of
from jaxeda.arrays import xp
from jaxeda.hybrid import candidates
from jaxeda.model.model import Model


class WaitingEngine(Engine):
    default_budget = None
    generation_size = 1
    runs_in_numpy = True
    revision = 2003  # Apart from those of the search, whose place it takes.

    def members(self, state: State) -> Any:
        return state.best.x[..., None]

    def first_search(self, model: Model) -> tuple[()]:
        return ()

    def step(self, model: Model, state: State, axis_name: Hashable) -> State:
        if not state.generation:
            start = candidates.evaluate(model, model.space.snap(state.best.x[:, None]), xp.ones(1, bool)).points
            state = state._replace(best=best_of(state.best, start), evaluations=state.evaluations + 1)
        return state._replace(generation=state.generation + 1)
