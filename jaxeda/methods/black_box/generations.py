"""A population algorithm by ask and tell, in two small programs on the CPU."""

import functools
from typing import Any

import jax
import numpy as np

from jaxeda.core import platforms
from jaxeda.core.arrays import on_host
from jaxeda.core.scopes import float64
from jaxeda.errors import InputError
from jaxeda.methods.derivative_free import Archive
from jaxeda.methods.population import PopulationAlgorithm, PopulationEngine
from jaxeda.model.feasibility import Constraints
from jaxeda.model.model import Scores
from jaxeda.model.variables import Floats
from jaxeda.run.identity import code_of
from jaxeda.run.plan import Plan
from jaxeda.search.base import State


@functools.lru_cache(maxsize=16)
def _programs(code: str | None) -> tuple[Any, Any]:
    """`ask` and `tell`, compiled anew for each digest of a user's own algorithm."""
    ask = jax.jit(lambda algorithm, space, state: PopulationEngine(algorithm).ask(space, state, None))
    return ask, jax.jit(lambda algorithm, *told: PopulationEngine(algorithm).tell(*told, axis_name=None))  # type: ignore[misc]


class Generations:
    """One run of a plan. `state` is the one after the last `tell`."""

    def __init__(self, plan: Plan, run: int) -> None:
        if not isinstance(plan.algorithm, PopulationAlgorithm):
            raise InputError(f"{type(plan.algorithm).__name__} needs a model in JAX")
        with float64(), on_host(False):
            self._given = jax.device_put((plan.algorithm, plan.model.space), platforms.host())
            self.state: State = plan.engine.first_state(plan.model, plan.keys[run], plan.budget, plan.x0)
        self._ask, self._tell = _programs(code_of(plan.algorithm).get("digest"))
        self._asked: tuple[State, Floats] | None = None

    def ask(self) -> Floats:
        """The next generation, with a row for each member."""
        if self._asked is None:
            with float64(), on_host(False):
                state, x = self._ask(*self._given, self.state)
            self._asked = state, np.asarray(x).T + 0.0
        return self._asked[1]

    def tell(self, rows: Floats, constraints: Constraints) -> None:
        assert self._asked is not None
        (state, x), first_equality = self._asked, 1 + len(constraints.inequalities)
        of_equalities = constraints.violation(np.where(np.arange(rows.shape[1]) < first_equality, 0, rows)[:, 1:])
        parts = rows[:, 0], constraints.violation(rows[:, 1:]), of_equalities
        scores: list[Any] = [np.where(np.isfinite(parts[0] + parts[1]), part, np.inf) for part in parts]
        with float64(), on_host(False):
            self.state, self._asked = self._tell(*self._given, state, x.T, Scores(*scores)), None


class PopulationSearch:
    """`Generations` with the interface of the hybrid's `Search`. It asks only for points that the archive lacks."""

    is_exhaustive = False

    def __init__(self, archive: Archive, plan: Plan, run: int) -> None:
        self._archive, self._generations = archive, Generations(plan, run)

    @property
    def restarts(self) -> int:
        return int(self._generations.state.restarts)

    @property
    def done(self) -> bool:
        return not len(self.ask())

    def ask(self, width: int = 1) -> Floats:
        archive, generations = self._archive, self._generations
        while not generations.state.done:
            x = archive.rounded(generations.ask())
            if unknown := {point.tobytes(): point for point in x if point.tobytes() not in archive.numbers}:
                return np.array(list(unknown.values()))
            generations.tell(archive.rows[[archive.numbers[point.tobytes()] for point in x]], archive.constraints)
        return archive.x[:0]
