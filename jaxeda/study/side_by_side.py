"""Several problems in one program, for an accelerator that the runs of one would leave nearly idle.

Problems whose variables have the same form share every kernel of a published algorithm but the model's own.
"""

import dataclasses
import math
from collections.abc import Hashable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxeda.methods.population import PopulationEngine
from jaxeda.model.model import Data, Model
from jaxeda.run import placement
from jaxeda.run.driver import conclude, take_turns
from jaxeda.run.lockstep import Lockstep
from jaxeda.run.plan import Plan
from jaxeda.run.runs import Runs, new_runs
from jaxeda.search.base import Algorithm, Engine, State, is_ours

_MOST_RUNS = 1024  # Of all the problems. More fill a device by themselves.
_MOST_PROBLEMS = 8  # Every model scores every run's points, so that work grows with the square of this.


def groups_of(plans: list[Plan]) -> list[list[int]]:
    """The positions of the plans that are to run together, in the order of each group's first."""
    found: list[list[int]] = []
    open_groups: dict[Hashable, list[int]] = {}
    for i, plan in enumerate(plans):
        group = open_groups.get(form := _form(plan))
        if form is None or group is None or not _has_room(plan, len(group) + 1):
            found.append(group := [])
            open_groups[form] = group
        group.append(i)
    return found


def _form(plan: Plan) -> Hashable:
    """What plans must share to run together, or None for one that runs alone."""
    is_published = is_ours(plan.algorithm) and isinstance(plan.engine, PopulationEngine)
    if not (plan.is_on_an_accelerator and is_published) or plan.model.functions.may_call_host:
        return None
    leaves, structure = jax.tree.flatten(plan.model.space)
    return repr(plan.algorithm), structure, tuple(map(np.shape, leaves)), len(plan.keys)


def _has_room(plan: Plan, problems: int) -> bool:
    runs = problems * len(plan.keys)
    return problems <= _MOST_PROBLEMS and runs <= min(_MOST_RUNS, placement.room_for(plan) // problems)


class Together:
    """The runs of a group of plans."""

    def __init__(self, plans: list[Plan]) -> None:
        first, each = plans[0], [new_runs(plan, resumable=True) for plan in plans]
        self._plans = plans
        self._runs = Runs(*jax.tree.map(lambda *leaves: np.concatenate(leaves), *((r.state, r.history) for r in each)))
        which = np.repeat(np.arange(len(plans), dtype=np.int32), len(first.keys))
        data = Data([plan.compiled_model for plan in plans], [which])
        model = dataclasses.replace(first.compiled_model, data=data, narrowing=None)
        self.plan = dataclasses.replace(
            first,
            algorithm=SideBySide(algorithm=first.algorithm),
            model=model,
            in_float32=first.in_float32 and model,
            keys=np.concatenate([plan.keys for plan in plans]),
            own_args=(True,),
        )
        self._lockstep = Lockstep(self.plan, self._runs, math.ceil(len(which) / len(first.devices)))

    def compile(self) -> None:
        self._lockstep.compile()

    def finished(self) -> Iterator[Runs]:
        """Run them all, and give each plan's."""
        take_turns([self._lockstep], len(self.plan.keys), math.inf, lambda: None)
        whole, count = (self._runs.state, self._runs.history), len(self._plans)
        for i, plan in enumerate(self._plans):
            conclude(plan, runs := Runs(*jax.tree.map(lambda leaf, i=i: np.split(leaf, count)[i], whole)))
            yield runs


@dataclasses.dataclass(frozen=True, kw_only=True)
class SideBySide(Algorithm):
    """`algorithm` on a model whose constants are the models of the problems, and whose argument says which to solve."""

    name: ClassVar[str] = "side by side"

    algorithm: Any

    def _engine(self) -> Engine:
        return _SideBySideEngine(self.algorithm)


class _SideBySideEngine(PopulationEngine):
    def step(self, model: Model, state: State, axis_name: Hashable) -> State:
        models, (which,) = model.data

        def own(parts: list[Any]) -> Any:
            return jax.tree.map(lambda *leaves: jax.lax.select_n(which, *map(jnp.asarray, leaves)), *parts)

        space = own([each.space for each in models])
        state, x = self.ask(space, state, axis_name)
        return self.tell(space, state, x, own([each.score(x) for each in models]), axis_name)
