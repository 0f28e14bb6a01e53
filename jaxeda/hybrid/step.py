"""The hybrid, our own default: EDAIImv's global search and a batch of local solves, each feeding the other."""

import dataclasses
from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.algorithms.base import Algorithm, State, best_of, runs_away, uniform_points
from jaxeda.algorithms.eda import EDAIImv
from jaxeda.algorithms.parameters import choice, number, size
from jaxeda.arrays import either, filled, stored
from jaxeda.hybrid import jobs, lanes, neighbourhood, rounding
from jaxeda.hybrid.lanes import Lane
from jaxeda.model.model import Model, Scores
from jaxeda.model.space import Space
from jaxeda.operators import order, random
from jaxeda.operators.order import Points
from jaxeda.operators.random import Draws

# EDAIImv runs on a short schedule here, since a whole solve may last only a few hundred steps.
_POPULATION, _GENERATIONS = 50, 150
_EDA = EDAIImv(
    population_size=_POPULATION,
    control_generations=60,
    restart_control_generations=40,
    patience=20,
    mutation_best="leader",
)


class Search(NamedTuple):
    """The hybrid's own state."""

    eda: State
    lanes: Lane
    milestone: Points  # The best point when it last improved by enough to count.
    improved_at: Array
    polished: Array  # Whether a local solve has started from the milestone, or produced it.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Hybrid(Algorithm):
    """One step is a generation of EDAIImv and a few Newton iterations in each lane. See docs/hybrid.md.

    Attributes:
        patience: Multiplies the number of steps without improvement after which the search stops.
        lanes: How many local solves run side by side. None chooses by the model's size.
        global_search: False puts uniform points in the place of EDAIImv's.
        local_solves: False leaves only the global search and the guesses at neighbouring integers.
    """

    name: ClassVar[str] = "hybrid"
    _default_budget: ClassVar[int | None] = None
    _compile_quickly: ClassVar[bool] = True

    patience: float = number(1.0)
    lanes: int | None = size(None, 1)
    global_search: bool = choice(True)
    local_solves: bool = choice(True)

    @property
    def _generation_size(self) -> int:
        return _POPULATION

    def _lane_count(self, model: Model) -> int:
        return self.lanes or lanes.count_for(model)

    def _width(self, model: Model) -> int:
        n, rows = model.space.size, 1 + model.inequalities + model.equalities
        per_lane = n * (4 * n + 3 * rows + model.functions.width)
        return 2 * _POPULATION * model.functions.width + self._lane_count(model) * per_lane

    def _population(self, state: State) -> Any:
        return state.search.eda.search.population.x

    def _start(self, model: Model) -> Search:
        no_x0 = filled(model.space.size, np.nan)
        eda = _EDA._init(model, filled(2, 0, np.uint32), _POPULATION * _GENERATIONS, no_x0)
        return Search(
            eda, lanes.idle(model, self._lane_count(model)), eda.best, filled((), 0, int), filled((), 0, bool)
        )

    def _step(self, model: Model, state: State, axis_name: Hashable) -> State:
        search: Search = state.search
        space, draws = model.space, Draws(state.stream, 1)
        eda, offspring = self._offspring(space, state, draws, axis_name)
        x, scores, evaluations = self._evaluated(model, state, offspring, draws)
        if self.global_search:
            eda = _EDA.accept(space, eda, offspring, Scores(*(part[:_POPULATION] for part in scores)), axis_name)

        points = Points(x, scores.objective, scores.violation)
        best, found = best_of(state.best, points), _best_roundings(points, self._lane_count(model))
        improved = order.clearly_better(best, search.milestone)
        from_leaf = (
            (found.objective == best.objective) & (found.violation == best.violation) & jobs.at_leaf(search.lanes.job)
        )
        polished, working = jnp.where(improved, jnp.any(from_leaf), search.polished), search.lanes
        if self.local_solves:
            members = eda.search.population.x if self.global_search else offspring
            leads = _leads(space, state, best, ~polished, members, offspring[:, 0], draws)
            working, polishing = lanes.reassigned(model, working, found, leads, draws.bits(len(found.x), 2))
            working, evaluations = lanes.iterated(model, working, evaluations, state.budget, axis_name)
            polished |= polishing

        generation = state.generation + 1
        improved_at = jnp.where(improved, generation, search.improved_at)
        stalled = generation - improved_at > self.patience * _steps_to_wait(model, best, improved_at)
        after = state._replace(
            best=best,
            evaluations=evaluations,
            generation=generation,
            restarts=eda.restarts,
            done=stalled | (evaluations + _POPULATION > state.budget) | runs_away(best, space),
            stream=random.advance(state.stream),
            search=Search(eda, working, search.milestone.replaced(improved, best), improved_at, polished),
        )
        # A run that is done stands still, so that it does not depend on the rest of its batch. Its lanes need not.
        return either(state.done, state._replace(search=search._replace(lanes=working)), after)

    def _offspring(self, space: Space, state: State, draws: Draws, axis_name: Hashable) -> tuple[State, Array]:
        """The global search's points. The first is x0 or the origin at first, and later the best point if it is new."""
        search: Search = state.search
        eda = search.eda._replace(stream=state.stream, generation=search.eda.search.age.astype(int))
        eda, x = (
            _EDA._ask(space, eda, axis_name) if self.global_search else (eda, uniform_points(space, draws, _POPULATION))
        )
        kept = jnp.where(
            state.generation == 0, state.given | ~jnp.any(state.given), search.improved_at == state.generation
        )
        return eda, stored(jnp.where(kept[:, None] & (np.arange(_POPULATION) == 0), state.best.x[:, None], x))

    def _evaluated(self, model: Model, state: State, offspring: Array, draws: Draws) -> tuple[Array, Scores, Array]:
        """Score the offspring, the roundings of solves that have ended, and the guesses, in that order.

        They share one call of the model, which compiles once. Points that are not wanted, or that the budget has no
        room for, are not charged and get the worst score.
        """
        space, working = model.space, state.search.lanes
        guesses = self._guesses(space, state, draws)
        suggested = stored(jnp.concatenate([rounding.variants(space, working.solve.x.T), guesses], axis=1))
        x = stored(jnp.concatenate([offspring, stored(space.snap(suggested))], axis=1))
        wanted = jnp.append(
            jnp.tile(working.solve.has_result, rounding.VARIANTS), jnp.full(guesses.shape[1], state.generation > 0)
        )
        wanted &= state.evaluations + _POPULATION + jnp.sum(wanted) <= state.budget
        wanted = stored(jnp.append(jnp.ones(_POPULATION, bool), wanted))
        scores = stored(Scores(*(jnp.where(wanted, part, jnp.inf) for part in model.score(x))))
        return x, scores, state.evaluations + jnp.sum(wanted)

    def _guesses(self, space: Space, state: State, draws: Draws) -> Array:
        """Cheap tries at the discrete variables: neighbours of good points and, when there are no reals to solve
        for, random roundings of the lanes' relaxed points."""
        working, r = state.search.lanes, space.reals
        if not space.discretes:
            return jnp.zeros((r, 0))
        best, centre = state.best.x[:, None], working.job.centre
        centres = jnp.concatenate([best, jnp.where(centre.violation < jnp.inf, centre.x.T, best)], axis=1)
        repeats = 2 if r else 16
        at = jnp.tile(stored(space.grid.position(centres[r:])), repeats)
        at = neighbourhood.neighbours(at, stored(draws.uniform(6, at.shape[1])))
        if r:
            return jnp.concatenate([jnp.tile(centres[:r], repeats), space.grid.value(at)])
        if self.local_solves:
            relaxed = jnp.tile(stored(space.grid.position(working.solve.x.T)), 2 * repeats)
            at = jnp.concatenate([at, rounding.at_random(relaxed, draws.uniform(*relaxed.shape))], axis=1)
        return space.grid.value(at)


def _best_roundings(points: Points, count: int) -> Points:
    """For each of `count` lanes, along a leading axis."""

    def best_among(index: Any) -> Points:
        return points.take(index[order.first(points.objective[index], points.violation[index])])

    return jax.vmap(best_among)(_POPULATION + np.arange(rounding.VARIANTS * count).reshape(-1, count).T)


def _leads(
    space: Space, state: State, best: Points, unpolished: Array, members: Array, start: Array, draws: Draws
) -> jobs.Leads:
    """A lane's sample is a leading member of the population or a uniform point. The last lane begins at `start`."""
    count = len(state.search.lanes.solve.x)
    lane = np.arange(count)
    samples = jnp.where(
        draws.uniform(count) < 0.6, members[:, lane % _POPULATION], stored(uniform_points(space, draws, count))
    )
    samples = jnp.where((state.generation == 0) & (lane == count - 1), start[:, None], samples)
    # The least violating point keeps changing while there is no feasible one, and must not take up the only lane.
    worthy = best.violation < jnp.inf if count > 1 else best.violation == 0
    return jobs.Leads(best, stored(samples.T), unpolished & worthy & (lane == 0))


def _steps_to_wait(model: Model, best: Points, improved_at: Array) -> Array:
    """The more there is to search, and the longer it took to find the best point, the longer the wait for a better."""
    least = 300 if not model.functions.relaxable else 600 if model.functions.may_jump else 150
    steps = least + 60 * model.space.discretes + 15 * model.space.reals + 4 * improved_at
    return steps * jnp.where(best.violation == 0, 1, jnp.where(best.violation < jnp.inf, 2, 0.5))
