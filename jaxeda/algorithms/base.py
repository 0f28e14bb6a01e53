"""What all algorithms share: the state, `init` and `step`."""

import abc
import dataclasses
import numbers
from collections.abc import Hashable, Mapping
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.algorithms.parameters import Parameters
from jaxeda.arrays import branches_are_cheap, filled, if_any, stored
from jaxeda.errors import InputError, whole_number
from jaxeda.model.model import Model, Scores
from jaxeda.model.problem import Problem
from jaxeda.model.space import Space
from jaxeda.operators import order, random
from jaxeda.operators.order import Points

PAPER_BUDGET = 200_000
RUNAWAY = 1e15

T = TypeVar("T")


class State(NamedTuple):
    """One run. `best` is the best point so far: flat (see `Problem.decode`), its objective negated if maximised.

    `done` turns true when the budget has no room for another generation, or the algorithm gives up.
    `search` is the algorithm's own part.
    """

    best: Points
    evaluations: Array
    generation: Array
    restarts: Array
    done: Array
    budget: Array
    stream: Array
    given: Array  # Which entries of the first `best.x` are from x0.
    search: Any


@dataclasses.dataclass(frozen=True, kw_only=True)
class Algorithm(Parameters, abc.ABC):
    """A frozen set of parameters with a pure `init` and `step`, which work under `jit`, `scan` and `vmap`."""

    name: ClassVar[str]
    _default_budget: ClassVar[int | None] = PAPER_BUDGET
    _compile_quickly: ClassVar[bool] = False

    def init(
        self,
        problem: Problem,
        key: Array,
        args: Any = None,
        *,
        max_evaluations: int | Array | None = None,
        x0: Mapping[str, Any] | None = None,
    ) -> State:
        """The state before the first generation, in the caller's precision. Nothing is evaluated yet."""
        traced = not isinstance(max_evaluations, numbers.Real | None)
        budget = max_evaluations if traced else self._budget(max_evaluations)
        return _on_device(self._init(problem._model(args), random.stream_of(key), budget, problem._flat_start(x0)))

    def step(self, problem: Problem, state: State, args: Any = None, *, axis_name: Hashable = None) -> State:
        """One generation. Under `vmap`, pass its `axis_name` so that rare work, such as a restart, stays rare."""
        return self._step(_on_device(problem._model(args)), state, axis_name)

    def _budget(self, max_evaluations: Any) -> int:
        unlimited = int(jnp.iinfo(jnp.result_type(int)).max // 2)
        if max_evaluations is None:
            return self._default_budget or unlimited
        budget = whole_number("max_evaluations", max_evaluations, 1)
        if budget < self._generation_size:
            size = f"{self._generation_size} for {type(self).__name__}"
            raise InputError(f"max_evaluations={budget} is below one population, which is {size}")
        return min(budget, unlimited)

    def _init(self, model: Model, stream: Any, budget: Any, x0: Any) -> State:
        """`model` and `x0` are in NumPy here."""
        given, zero = ~np.isnan(x0), filled((), 0, int)
        best, budget = order.unscored(np.where(given, x0, model.space.home)), (zero + budget).astype(zero.dtype)
        return State(best, zero, zero, zero, filled((), 0, bool), budget, stream, given, self._start(model))

    def _fitted(self, budget: int) -> Self:
        """This algorithm with any static size that depends on the budget filled in."""
        return self

    @property
    def _unused(self) -> set[str]:
        """The parameters that the switches leave with no effect."""
        return set()

    def _width(self, model: Model) -> int:
        """About how many numbers one run holds during a step, beside its state."""
        return self._generation_size * model.functions.width

    @property
    @abc.abstractmethod
    def _generation_size(self) -> int:
        """The least that one step evaluates."""

    @abc.abstractmethod
    def _start(self, model: Model) -> Any:
        """The first `State.search`."""

    @abc.abstractmethod
    def _step(self, model: Model, state: State, axis_name: Hashable) -> State: ...

    @abc.abstractmethod
    def _population(self, state: State) -> Any:
        """The members, (..., variables, members), for plots."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class PopulationAlgorithm(Algorithm):
    """An algorithm that only proposes points and learns from their scores. Subclass it to add one.

    This class evaluates the points, keeps the best, counts the budget and serves `AskTell`.
    """

    population_size: int

    @abc.abstractmethod
    def start(self, space: Space) -> Any:
        """The algorithm's own state before the first generation: any pytree of arrays."""

    @abc.abstractmethod
    def propose(self, space: Space, state: State, draws: random.Draws, axis_name: Hashable) -> tuple[State, Array]:
        """The state, and `population_size` points as a (variables, members) array, which are then made valid."""

    @abc.abstractmethod
    def accept(self, space: Space, state: State, x: Array, scores: Scores, axis_name: Hashable) -> State:
        """The state after learning the scores of `x`. `state.best` has already seen them."""

    def _ask(self, space: Space, state: State, axis_name: Hashable) -> tuple[State, Array]:
        proposed = self.propose(space, state, random.Draws(state.stream), axis_name)
        if not (isinstance(proposed, tuple) and len(proposed) == 2 and isinstance(proposed[0], State)):
            raise InputError("propose must return the state and the points, as in `return state, x`")
        state, x = proposed
        if jnp.shape(x) != (wanted := (space.size, self.population_size)):
            raise InputError(f"propose must return points of shape (variables, members) = {wanted}, not {jnp.shape(x)}")
        if not self.propose.__module__.startswith("jaxeda."):  # Ours are valid already, and snapping costs time.
            x = space.snap(jnp.where(jnp.isnan(x), space.home[:, None], x))
        from_x0 = (state.given & (state.generation == 0))[:, None] & (np.arange(x.shape[1]) == 0)
        return state, stored(jnp.where(from_x0, state.best.x[:, None], x))

    def _tell(self, space: Space, state: State, x: Array, scores: Scores, axis_name: Hashable) -> State:
        best = best_so_far(state.best, Points(x, scores.objective, scores.violation), axis_name)
        state = self.accept(space, state._replace(best=best), x, scores, axis_name)
        if not isinstance(state, State):
            raise InputError("accept must return the whole state, as in `return state._replace(search=...)`")
        evaluations = state.evaluations + self.population_size
        return state._replace(
            evaluations=evaluations,
            generation=state.generation + 1,
            done=evaluations + self.population_size > state.budget,
            stream=random.advance(state.stream),
        )

    def _step(self, model: Model, state: State, axis_name: Hashable) -> State:
        state, x = self._ask(model.space, state, axis_name)
        return self._tell(model.space, state, x, model.score(x), axis_name)

    @property
    def _generation_size(self) -> int:
        return self.population_size

    def _start(self, model: Model) -> Any:
        return self.start(model.space)

    def _population(self, state: State) -> Any:
        members = getattr(state.search, "population", None)
        return members.x if isinstance(members, Points) else np.asarray(state.best.x)[..., None]


def best_of(best: Points, candidates: Points) -> Points:
    """The better of `best` and the best candidate."""
    leader = candidates.take(order.first(candidates.objective, candidates.violation))
    return best.replaced(order.better(leader, best), leader)


def best_so_far(best: Points, candidates: Points, axis_name: Hashable) -> Points:
    """`best_of`. Most generations bring no new best, and a sum says so sooner than a search for their leader."""
    if not branches_are_cheap():
        return best_of(best, candidates)
    return if_any(jnp.sum(order.better(candidates, best)) > 0, axis_name, lambda: best_of(best, candidates), best)


def runs_away(best: Points, space: Space) -> Array:
    """Whether a feasible point is absurdly far out in a direction with no bound. It works on NumPy arrays too."""
    escaped = ((best.x >= RUNAWAY) & (space.upper > 8 * RUNAWAY)) | (
        (best.x <= -RUNAWAY) & (space.lower < -8 * RUNAWAY)
    )
    return (best.violation == 0) & escaped.any() & (best.objective < -1)


def uniform_points(space: Space, draws: random.Draws, count: int) -> Array:
    return space.uniform(draws.fine_uniform(space.grid.largest_count, space.size, count))


def _on_device(tree: T) -> T:
    """Outside `jit`, NumPy arrays must become JAX arrays before traced values can index them."""
    return jax.tree.map(jnp.asarray, tree)  # type: ignore[no-any-return]
