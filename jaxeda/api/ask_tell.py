"""Ask and tell, for a model that is not written in JAX."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxeda import platforms
from jaxeda._jax.scopes import float64
from jaxeda.algorithms.base import Algorithm, State
from jaxeda.algorithms.population import PopulationAlgorithm, PopulationEngine
from jaxeda.errors import InputError
from jaxeda.methods import planner
from jaxeda.model.feasibility import Constraints
from jaxeda.model.model import Values
from jaxeda.model.outputs import element_names
from jaxeda.model.problem import Problem, flat_of
from jaxeda.model.variables import Floats, Variable
from jaxeda.results.answers import Answers
from jaxeda.results.result import Result
from jaxeda.results.status import statuses_of
from jaxeda.run import history
from jaxeda.run.seeds import run_keys

Told = Sequence[ArrayLike | Mapping[str, float] | None] | Floats | None

_ask = jax.jit(lambda algorithm, space, state: PopulationEngine(algorithm).ask(space, state, None))


@jax.jit
def _tell(algorithm: Any, model: Any, state: State, x: Any, values: Values, slots: Any) -> tuple[State, Any]:
    state = PopulationEngine(algorithm).tell(model.space, state, x, jax.vmap(model.judge)(values), None)
    return state, history.recorded(slots, jax.tree.map(lambda leaf: leaf[None], state))


class AskTell:
    """Run a published algorithm while you evaluate its points yourself. The hybrid needs a model in JAX.

    The arguments are those of `Problem` and `solve`. Set `max_evaluations` to what you mean to spend, since the
    algorithms' schedules stretch over it.

    >>> import jaxeda
    >>> search = jaxeda.AskTell({"n": jaxeda.Integer(0, 20)}, max_evaluations=500)
    >>> while not search.done:
    ...     points = search.ask()
    ...     search.tell([abs(point["n"] - 13) for point in points])
    >>> search.result().x
    {'n': 13}
    """

    def __init__(
        self,
        variables: Mapping[str, Variable],
        algorithm: str | Algorithm = "edaiimv",
        *,
        seed: int = 0,
        x0: Mapping[str, Any] | None = None,
        max_evaluations: int | None = None,
        maximize: bool = False,
        inequality_tolerance: float = 1e-6,
        equality_tolerance: float = 1e-6,
    ) -> None:
        tolerances = {"inequality_tolerance": inequality_tolerance, "equality_tolerance": equality_tolerance}
        self._problem = Problem(variables, lambda v: 0.0, maximize=maximize, **tolerances)  # type: ignore[arg-type]
        with float64(), platforms.on_the_cpu():
            self._plan = plan = planner.plan(
                "study", flat_of(self._problem), algorithm, run_keys(seed, [0]), None, x0, max_evaluations
            )
            if not isinstance(plan.algorithm, PopulationAlgorithm):
                raise InputError("the hybrid needs derivatives; for ask and tell choose a published algorithm")
            self._state = jax.device_put(
                plan.engine.first_state(plan.model, plan.keys[0], plan.budget, plan.x0), platforms.host()
            )
        self._slots = np.zeros((1, history.SLOTS, history.COLUMNS))
        self._populations: dict[int, Floats] = {}
        self._asked: tuple[State, Floats] | None = None
        self._best: tuple[Floats, dict[str, float]] | None = None  # The best point, and its broken constraints.
        self._constraints: dict[str, list[str]] = {}  # Their names, as first told.

    @property
    def done(self) -> bool:
        """Whether the budget is spent."""
        return bool(self._state.done)

    def ask(self) -> list[dict[str, Any]]:
        """A generation of points, each by name. Until `tell`, it gives the same ones again."""
        if self.done:
            raise InputError("max_evaluations is spent; look at `done` before you ask")
        if self._asked is None:
            with float64():
                state, x = _ask(self._plan.algorithm, self._plan.model.space, self._state)
            self._asked = state, np.asarray(x)
        return [self._problem.decode(point) for point in self._asked[1].T]

    def tell(
        self,
        objective: Sequence[float | None] | Floats,
        inequalities: Told = None,
        equalities: Told = None,
    ) -> None:
        """Give one entry for each point asked, in order. A point's constraints are a number, a list or a dict.

        None, NaN or infinity marks a failed evaluation, which makes that point the worst.
        """
        if self._asked is None:
            raise InputError("there is nothing to tell; call ask first")
        (state, x), count = self._asked, self._asked[1].shape[1]
        f, names = _table("objective", objective, count)
        if len(names) > 1 or objective is None:
            raise InputError("the objective must be one number for each point")
        g, g_names = _table("inequalities", inequalities, count)
        h, h_names = _table("equalities", equalities, count)
        if np.isfinite(np.hstack([f, g, h])).all(axis=1).any():  # Failures alone say nothing of the constraints.
            self._require_the_same({"inequalities": sorted(g_names), "equalities": sorted(h_names)})
        with float64():
            values = Values(flat_of(self._problem).sign * f[:, 0], [g], [h])  # type: ignore[arg-type,list-item]
            state, self._slots = _tell(self._plan.algorithm, self._plan.model, state, x, values, self._slots)
        before, best = jax.device_get((self._state.best, state.best))
        if self._best is None or (best.violation, best.objective) < (before.violation, before.objective):
            at = int(np.argmax((best.x == x.T).all(axis=1)))
            tolerances = self._problem.inequality_tolerance, self._problem.equality_tolerance
            self._best = x[:, at], Constraints(g_names, h_names, *tolerances).broken(np.append(g[at], h[at]))
        self._state, self._asked = state, None
        history.keep(self._populations, int(state.generation), lambda: self._plan.engine.members(state))

    def _require_the_same(self, constraints: dict[str, list[str]]) -> None:
        for role, before in self._constraints.items():
            if constraints[role] != before:
                raise InputError(f"tell the same {role} each time: they were {before}, and are now {constraints[role]}")
        self._constraints = constraints

    def result(self) -> Result:
        """The best point told so far. Until `done`, the status of a feasible one is "running"."""
        if self._best is None:
            raise InputError("there is no result before the first tell")
        state, problem = jax.device_get(self._state), flat_of(self._problem)
        runs, unproved = jax.tree.map(lambda leaf: leaf[None], state._replace(search=None)), np.full(1, np.nan)
        (x, broken), (_, objective, violation) = self._best, runs.best
        statuses = statuses_of(self._plan.engine, self._plan.model.space, runs, violation, None, False)
        verdict = objective[:, None], problem.sign * objective, violation, runs.evaluations, *statuses
        curves = history.curves(problem, np.asarray(self._slots), runs.generation, self._populations)
        return Answers(x[None], *verdict, unproved, unproved).result(problem, self._plan.summary(), 0, curves, broken)


def _table(role: str, told: Any, count: int) -> tuple[Floats, list[str]]:
    """A (points, values) array with NaN for failed points, and a name for each column."""
    if told is None:
        return np.zeros((count, 0)), []
    if isinstance(told, Mapping | str) or not hasattr(told, "__len__") or len(told) != count:
        raise InputError(f"{role} must be a list with one entry for each of the {count} points asked")
    keys = next((list(entry) for entry in told if isinstance(entry, Mapping)), [])
    try:
        rows = [np.ravel([entry[key] for key in keys] if isinstance(entry, Mapping) else entry) for entry in told]
        if any(row.dtype == bool for row in rows):
            raise InputError(f"{role} holds True or False; tell a number, such as x + y - 4 for x + y <= 4")
        rows = [row.astype(np.float64) for row in rows]
        width = max(map(len, rows))
        table = np.array([np.full(width, np.nan) if len(row) == 1 and np.isnan(row[0]) else row for row in rows])
    except InputError:
        raise
    except (TypeError, ValueError, KeyError):
        raise InputError(f"{role} must hold the same numbers for each point, or None where it failed") from None
    return table, [str(key) for key in keys] if len(keys) == width else element_names(role, (width,))
