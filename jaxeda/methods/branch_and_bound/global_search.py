"""The hybrid's global search, which gives the lanes their starts: annealing, and EDAIImv where derivatives say little.

Only the parts that a model needs are in its state, and so in its program.
"""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxeda.core.arrays import either, filled, stored, xp
from jaxeda.core.random import Draws
from jaxeda.methods.branch_and_bound import annealing, jobs, tuning
from jaxeda.methods.branch_and_bound.annealing import Walkers
from jaxeda.methods.branch_and_bound.options import Options
from jaxeda.methods.branch_and_bound.tuning import POPULATION
from jaxeda.methods.population import EDAIImv, PopulationEngine, uniform_points
from jaxeda.model.model import Model, Scores
from jaxeda.model.space import Space
from jaxeda.search.base import State
from jaxeda.search.order import Points

_EDA = EDAIImv(
    population_size=POPULATION,
    control_generations=tuning.EDA_CONTROL,
    restart_control_generations=tuning.EDA_RESTART_CONTROL,
    patience=tuning.EDA_PATIENCE,
    mutation_best="leader",
    survival="best_half",
    bounds="reflect",
)


class Offers(NamedTuple):
    """For each lane, the end of a descent."""

    x: Array
    waiting: Array
    independent: Array


class GlobalSearch(NamedTuple):
    eda: State | None
    walkers: Walkers | None
    offers: Offers
    members: Array  # The points of the last step: EDAIImv's, then uniform ones, and then the walkers'.

    @property
    def uniform(self) -> slice:
        walkers = 0 if self.walkers is None else len(self.walkers.progress)
        return slice(POPULATION * (self.eda is not None), self.members.shape[1] - walkers)


def uses_eda(model: Model, local_solves: bool) -> bool:
    return not (local_solves and model.functions.relaxable) or model.functions.reals_may_jump


def first_search(model: Model, lanes: int, wanted: bool, local_solves: bool) -> GlobalSearch:
    """Unless it is `wanted`, the search only draws uniform points."""
    n, eda, walkers, no = model.space.size, None, None, filled(lanes, 0, bool)
    if wanted and uses_eda(model, local_solves):
        budget = POPULATION * tuning.EDA_GENERATIONS
        eda = PopulationEngine(_EDA).first_state(model, filled(2, 0, np.uint32), budget, filled(n, np.nan))
    count = POPULATION * (eda is not None)
    if wanted:
        per_lane = max(tuning.WALKERS_PER_LANE, math.ceil(tuning.LEAST_WALKERS / lanes))
        walkers, count = annealing.first_walkers(model, per_lane * lanes), count + per_lane * lanes
    count = max(count + tuning.LEAST_UNIFORM_POINTS, POPULATION)
    return GlobalSearch(eda, walkers, Offers(filled((n, lanes)), no, no), filled((n, count)))


def proposed(
    model: Model,
    options: Options,
    state: State,
    search: GlobalSearch,
    relaxed: Array,
    is_new: Array,
    draws: Draws,
    axis_name: Hashable,
) -> tuple[GlobalSearch, Array]:
    """The search with this step's `members`, and the count of evaluations after its walkers' moves.

    `relaxed` has the lanes' points. `is_new` says that the best point has just changed.
    """
    space, eda, walkers, evaluations, parts = model.space, search.eda, search.walkers, state.evaluations, []
    if eda is not None:
        eda = eda._replace(stream=state.stream, generation=eda.search.age.astype(int))
        eda, x = _EDA.propose(space, eda, Draws(state.stream), axis_name)
        parts.append(xp.where(is_new & (np.arange(POPULATION) == 0), state.best.x[:, None], stored(x)))
    parts.append(uniform_points(space, draws, search.uniform.stop - search.uniform.start))
    if walkers is not None:
        count = len(walkers.progress)
        starts = _starts_of_walkers(space, state, relaxed, count, draws)
        walkers = stored(annealing.restarted(model, options, walkers, starts, state.generation, draws.uniform(count)))
        room = (state.budget - evaluations - search.members.shape[1]) // count
        length = xp.clip(
            xp.maximum(room // tuning.LEAST_STEPS_OF_WALKERS, room > 0), 0, annealing.moves_per_step(model)
        )
        walkers, evaluations = (
            annealing.advance(model, options, walkers, length, state.stream),
            evaluations + count * length,
        )
        parts.append(annealing.results(model, walkers))
    return search._replace(eda=eda, walkers=walkers, members=stored(xp.concatenate(parts, axis=1))), evaluations


def _starts_of_walkers(space: Space, state: State, relaxed: Array, count: int, draws: Draws) -> Array:
    """In a model with no reals, half of the warm ones start from the rounding of a lane's relaxation."""
    warm, number = state.best.x[:, None], np.arange(count)
    if not space.reals:
        warm = xp.where(
            (number % 2 == 1) & (state.generation > 0), space.snap(relaxed[:, number // 2 % relaxed.shape[1]]), warm
        )
    return xp.where(annealing.are_independent(count), uniform_points(space, draws, count), warm)


def informed(space: Space, search: GlobalSearch, scored: Points, axis_name: Hashable) -> GlobalSearch:
    """After its members have been `scored`."""
    eda, walkers, offers = search.eda, search.walkers, search.offers
    if eda is not None:
        x, objective, violation = (part[..., :POPULATION] for part in scored)
        eda = _EDA.accept(space, eda, x, Scores(objective, violation, violation), axis_name)
    if walkers is not None and space.reals:
        count, lanes = len(walkers.progress), len(offers.waiting)
        ended, independent = walkers.ended.reshape(-1, lanes), annealing.are_independent(count).reshape(-1, lanes)
        x = scored.x[:, -count:].reshape(space.size, -1, lanes)
        for k in range(len(ended)):
            offers = either(ended[k], Offers(x[:, k], ended[k], independent[k]), offers)
    return search._replace(eda=eda, offers=offers)


def is_on_a_plateau(search: GlobalSearch, are_level: Array) -> Array:
    """Whether a uniform point is as good as the best. It then says nothing that searches end there too."""
    return xp.any(are_level[search.uniform])


def restarts_between(before: GlobalSearch, after: GlobalSearch) -> Array | int:
    return 0 if before.eda is None or after.eda is None else after.eda.restarts - before.eda.restarts


def ended_descents(search: GlobalSearch) -> Array:
    """Which members are the ends of independent descents."""
    if search.walkers is None:
        return filled(search.members.shape[1], 0, bool)
    ended = search.walkers.ended & annealing.are_independent(len(search.walkers.progress))
    return xp.concatenate([filled(search.members.shape[1] - len(ended), 0, bool), ended])


def starts_of_jobs(
    space: Space, options: Options, state: State, search: GlobalSearch, best: Points, polish: Array, draws: Draws
) -> jobs.Starts:
    """A lane's sample is its offer, a leading member of EDAIImv's population, or a uniform point.

    At first it is the starting point for the last lane, and for half of them if that is the user's.
    """
    offers, lane = search.offers, np.arange(count := len(search.offers.waiting))
    samples, u, independent = stored(uniform_points(space, draws, count)), draws.uniform(count), filled(count, 1, bool)
    if space.is_unbounded:
        samples = _further_out(space, samples, xp.maximum(u - 1 + tuning.FAR_SAMPLES, 0) / tuning.FAR_SAMPLES)
    if search.eda is not None:
        independent = u >= options.sample_from_population
        samples = xp.where(independent, samples, search.eda.search.population.x[:, lane % POPULATION])
    is_first = state.generation == 0
    from_x0 = is_first & xp.any(state.given) & (2 * lane < count - 1)
    starting = from_x0 | (is_first & (lane == count - 1))
    samples = xp.where(starting, first_point(state, samples), xp.where(offers.waiting, offers.x, samples))
    independent = ~starting & xp.where(offers.waiting, offers.independent, independent)
    best = best._replace(x=best.x[:, None])
    return jobs.Starts(best, *stored((samples, independent, offers.waiting | from_x0)), polish & (lane == 0))


def first_point(state: State, samples: Array) -> Array:
    """x0 with its gaps filled from the samples, or the point nearest the origin if there is no x0."""
    return xp.where((state.given | ~xp.any(state.given))[:, None], state.best.x[:, None], samples)


def _further_out(space: Space, x: Array, u: Array) -> Array:
    """Points of the window, stretched by up to `FURTHEST` along each variable that has no bound on their side."""
    origin = space.home[:, None]
    is_open = xp.where(x > origin, (space.upper > space.high)[:, None], (space.lower < space.low)[:, None])
    return space.snap(xp.where(is_open, origin + (x - origin) * tuning.FURTHEST**u, x))
