"""One step of the hybrid: EDAIImv's global search and a batch of local solves, each feeding the other."""

import itertools
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxeda.algorithms.base import State, runs_away
from jaxeda.algorithms.eda import EDAIImv
from jaxeda.algorithms.population import PopulationEngine, best_of, uniform_points
from jaxeda.arrays import either, filled, stored, xp
from jaxeda.hybrid import candidates, jobs, lanes, rounding, stopping, tuning, walks
from jaxeda.hybrid.candidates import Candidates
from jaxeda.hybrid.lanes import Lanes
from jaxeda.hybrid.tuning import POPULATION
from jaxeda.model.model import Model, Scores
from jaxeda.model.space import Space
from jaxeda.operators import order, random
from jaxeda.operators.order import Points
from jaxeda.operators.random import Draws

_EDA = EDAIImv(
    population_size=POPULATION,
    control_generations=tuning.EDA_CONTROL,
    restart_control_generations=tuning.EDA_RESTART_CONTROL,
    patience=tuning.EDA_PATIENCE,
    mutation_best="leader",
    survival="best_half",
    bounds="reflect",
)


SOURCES = "EDAIImv", "NLP solve", "neighbourhood search"


class Options(NamedTuple):
    """As in `Hybrid`."""

    patience: Any
    global_search: bool
    local_solves: bool


class Search(NamedTuple):
    """The hybrid's own state."""

    eda: State
    lanes: Lanes
    milestone: Points  # The best point when it last improved by enough to count.
    improved_at: Array
    polished: Array  # Whether a local solve has started from the milestone, or produced it.
    evidence: stopping.Evidence
    walks: walks.Walks | None
    found_by: Array  # Which of `SOURCES` gave the best point.


def first_search(model: Model, lane_count: int) -> Search:
    no_x0, budget = filled(model.space.size, np.nan), POPULATION * tuning.EDA_GENERATIONS
    eda = PopulationEngine(_EDA).first_state(model, filled(2, 0, np.uint32), budget, no_x0)
    idle, walking = lanes.idle(model, lane_count), walks.first_walks(model.space)
    zero = filled((), 0, int)
    return Search(eda, idle, eda.best, zero, filled((), 0, bool), stopping.nothing(), walking, zero)


def take_step(model: Model, state: State, options: Options, axis_name: Hashable) -> State:
    search: Search = state.search
    space, draws, working = model.space, Draws(state.stream, 1), search.lanes
    eda, x = _offspring(space, state, options, draws, axis_name)
    guesses = candidates.guesses(space, state.best, working, options.local_solves, draws)
    neighbours = walks.neighbours(space, search.walks, draws)
    (offspring, roundings, guessed, walked), evaluations = _evaluate(model, state, x, guesses, neighbours)
    if options.global_search:
        eda = _EDA.accept(space, eda, x, Scores(*offspring.points[1:], offspring.points.violation), axis_name)

    found = candidates.best_roundings(roundings, working, space.reals > 0)
    rivals = offspring.points, guessed.points
    if options.local_solves and space.reals:
        rivals = (
            candidates.eligible(offspring, state.best, search.polished),
            candidates.fair_guesses(guessed, state.best, working),
        )
    seen = walked.without_tolerance() if options.local_solves and space.reals else walked.points
    best = best_of(state.best, rivals[0].join(found).join(rivals[1]).join(seen))
    improved = order.clearly_better(best, search.milestone)
    from_lane = (found.objective == best.objective) & (found.violation == best.violation)
    polished = xp.where(improved, xp.any(from_lane & jobs.at_leaf(working.job)), search.polished)
    source = xp.where(xp.any(from_lane), 1, 2 * xp.all(offspring.points.objective != best.objective))
    found_by = xp.where(best.objective == state.best.objective, search.found_by, source).astype(search.found_by.dtype)
    evidence, walking, members = search.evidence, search.walks, eda.search.population.x if options.global_search else x
    if walking is not None:
        walking = walks.advance(
            space, walking, seen, best, improved, uniform_points(space, draws, tuning.WALKERS), draws
        )
    if options.local_solves:
        if walking is not None and space.reals:  # A neighbour shows its worth only once its reals are solved for.
            members = xp.where(np.arange(POPULATION) % 2, seen.x[:, :POPULATION], members)
        starts = _starts(space, state, best, ~polished, members, x[:, :1], draws)
        working, polishing = lanes.reassign(model, working, found, starts, state.stream)
        evidence = stopping.gather(evidence, search.lanes, working, improved)
        working, evaluations = lanes.iterate(model, working, evaluations, state.budget, axis_name)
        polished |= polishing

    generation = state.generation + 1
    improved_at = xp.where(improved, generation, search.improved_at)
    convinced = stopping.is_convinced(model, evidence, working, best, options.patience)
    if space.reals:  # A dive's point is only roughly solved, and its polish may have to wait long for a lane.
        convinced &= polished & ~xp.any(jobs.is_polishing(working.job))
    if walking is not None and not options.local_solves:
        convinced = walking.returns >= options.patience * tuning.RETURNS
    least_wait = stopping.least_wait(model, len(found.objective) * options.local_solves)
    wait = options.patience * stopping.steps_to_wait(least_wait, best, improved_at, convinced)
    settled = (best.violation == 0) & (not model.functions.has_objective)
    milestone = search.milestone.replaced(improved, best)
    after = state._replace(
        best=best,
        evaluations=evaluations,
        generation=generation,
        restarts=state.restarts + (eda.restarts - search.eda.restarts),
        stream=random.advance(state.stream),
        search=Search(eda, working, milestone, improved_at, polished, evidence, walking, found_by),
        bound=xp.where(settled, best.objective, state.bound),
    )
    ended = (generation - improved_at > wait) | (evaluations + POPULATION > state.budget) | runs_away(best, space)
    after = after._replace(done=ended | settled | after.is_enough)
    # A run that is done stands still, so that it does not depend on the rest of its batch. Its lanes need not.
    return either(state.done, state._replace(search=search._replace(lanes=working)), after)


def _offspring(space: Space, state: State, options: Options, draws: Draws, axis_name: Hashable) -> tuple[State, Array]:
    """The global search's points. The first is x0 or the origin at first, and later the best point if it is new."""
    search: Search = state.search
    eda = search.eda._replace(stream=state.stream, generation=search.eda.search.age.astype(int))
    if options.global_search:
        eda, x = _EDA.propose(space, eda, Draws(state.stream), axis_name)
    else:
        x = uniform_points(space, draws, POPULATION)
    kept = xp.where(state.generation == 0, state.given | ~xp.any(state.given), search.improved_at == state.generation)
    return eda, stored(xp.where(kept[:, None] & (np.arange(POPULATION) == 0), state.best.x[:, None], stored(x)))


def _evaluate(
    model: Model, state: State, offspring: Array, guesses: Array, neighbours: Array
) -> tuple[list[Candidates], Array]:
    """The offspring, the roundings of ended solves, the guesses and the neighbours; and the count of evaluations.

    They share one call of the model, which compiles once. Points that the budget has no room for are not charged.
    """
    space, solve, guesses = model.space, state.search.lanes.solve, xp.concatenate([guesses, neighbours], axis=1)
    suggested = stored(xp.concatenate([rounding.variants(space, solve.x), guesses], axis=1))
    x = stored(xp.concatenate([offspring, stored(space.snap(suggested))], axis=1))
    wanted = xp.concatenate([*[solve.has_result] * rounding.VARIANTS, xp.full(guesses.shape[1], state.generation > 0)])
    wanted &= state.evaluations + POPULATION + xp.sum(wanted) <= state.budget
    wanted = stored(xp.concatenate([np.ones(POPULATION, bool), wanted]))
    scored, first_guess = candidates.evaluate(model, x, wanted), len(wanted) - guesses.shape[1]
    ends = [0, POPULATION, first_guess, len(wanted) - neighbours.shape[1], len(wanted)]
    parts = [scored.part(*pair) for pair in itertools.pairwise(ends)]
    return parts, state.evaluations + xp.sum(wanted)


def _further_out(space: Space, x: Array, u: Array) -> Array:
    """Points of the window, stretched by up to `FURTHEST` along each variable that has no bound on their side."""
    origin = space.home[:, None]
    is_open = xp.where(x > origin, (space.upper > space.high)[:, None], (space.lower < space.low)[:, None])
    return space.snap(xp.where(is_open, origin + (x - origin) * tuning.FURTHEST**u, x))


def _starts(
    space: Space, state: State, best: Points, unpolished: Array, members: Array, start: Array, draws: Draws
) -> jobs.Starts:
    """A lane's sample is a leading member of the population or a uniform point. The last lane begins at `start`."""
    count = len(state.search.lanes.solve.unit)
    lane, uniform = np.arange(count), stored(uniform_points(space, draws, count))
    u = draws.uniform(count)
    if space.is_unbounded:
        uniform = _further_out(space, uniform, xp.maximum(u - 1 + tuning.FAR_SAMPLES, 0) / tuning.FAR_SAMPLES)
    samples = xp.where(u < tuning.SAMPLE_FROM_POPULATION, members[:, lane % POPULATION], uniform)
    samples = xp.where((state.generation == 0) & (lane == count - 1), start, samples)
    # The least violating point keeps changing while there is no feasible one, and must not take up the only lane.
    worthy = best.violation < np.inf if count > 1 else best.violation == 0
    return jobs.Starts(best._replace(x=best.x[:, None]), stored(samples), unpolished & worthy & (lane == 0))
