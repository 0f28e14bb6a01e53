"""One step of the hybrid: a global search and a batch of local solves, each feeding the other."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxeda.core import random
from jaxeda.core.arrays import either, filled, stored, xp
from jaxeda.core.random import Draws
from jaxeda.methods.branch_and_bound import candidates, global_search, jobs, lanes, shared_tree, stopping
from jaxeda.methods.branch_and_bound.global_search import GlobalSearch
from jaxeda.methods.branch_and_bound.lanes import Lanes
from jaxeda.methods.branch_and_bound.options import Options
from jaxeda.methods.branch_and_bound.tuning import POPULATION
from jaxeda.model.model import Model
from jaxeda.search import order, rounding, scoring
from jaxeda.search.base import State, runs_away
from jaxeda.search.order import Points, best_of
from jaxeda.search.scoring import Candidates

SOURCES = "global search", "NLP solve"


class Search(NamedTuple):
    """The hybrid's own state."""

    sampling: GlobalSearch
    lanes: Lanes
    milestone: Points  # The best point when it last improved by enough to count.
    improved_at: Array
    polished: Array  # Whether a local solve has started from the milestone, or produced it.
    evidence: stopping.Evidence
    found_by: Array  # Which of `SOURCES` gave the best point.


def first_search(model: Model, options: Options, lane_count: int) -> Search:
    sampling = global_search.first_search(model, lane_count, options.global_search, options.local_solves)
    zero, nowhere = filled((), 0, int), order.unscored(filled(0))
    return Search(
        sampling,
        lanes.idle(model, lane_count),
        nowhere,
        zero,
        filled((), 0, bool),
        stopping.nothing(model, lane_count * options.local_solves),
        zero,
    )


def take_step(model: Model, state: State, options: Options, axis_name: Hashable) -> State:
    search: Search = state.search
    space, draws, working = model.space, Draws(state.stream, 1, _numbers_drawn(model, search)), search.lanes
    is_new = (search.improved_at == state.generation) & (state.generation > 0)
    sampling, evaluations = global_search.proposed(
        model, options, state, search.sampling, working.solve.x, is_new, draws, axis_name
    )
    samples, roundings, evaluations = _evaluate(model, state, sampling.members, evaluations)
    sampling = global_search.informed(space, sampling, samples.points, axis_name)

    found = stored(candidates.best_roundings(roundings, working, space.reals > 0))
    solves_reals = options.local_solves and space.reals > 0
    rivals = candidates.eligible(samples, state.best, search.polished) if solves_reals else samples.points
    best = stored(best_of(state.best, rivals.join(found)))
    improved, level = stored((order.clearly_better(best, search.milestone), stopping.level_of(model, best, working)))
    is_news = improved & ~stopping.reach(search.milestone, level)
    from_lane = (found.objective == best.objective) & (found.violation == best.violation)
    search = search._replace(
        sampling=sampling,
        milestone=search.milestone.replaced(improved, best._replace(x=search.milestone.x)),
        improved_at=xp.where(improved, state.generation + 1, search.improved_at),
        polished=xp.where(improved, xp.any(from_lane & jobs.at_leaf(working.job)), search.polished),
        found_by=xp.where(best.objective == state.best.objective, search.found_by, xp.any(from_lane)),
    )

    trials = global_search.ended_descents(sampling) & (not solves_reals)  # With reals, their local solves count.
    are_level = stored(stopping.reach(samples.points, level))
    returns, is_flat = (
        trials & are_level,
        global_search.is_on_a_plateau(sampling, are_level & (state.generation > 0) & ~improved),
    )
    if options.local_solves:
        search, returned = _with_new_work(model, options, state, search, best, found, is_news, draws)
        solves = working.solve.has_result & ~shared_tree.members(working.job)
        trials, returns = xp.concatenate([trials, solves]), xp.concatenate([returns, returned])
        working, evaluations = lanes.iterate(model, search.lanes, evaluations, state.budget, axis_name)
    search = search._replace(
        lanes=working, evidence=stopping.with_trials(search.evidence, trials, returns, is_news, is_flat)
    )

    settled = (best.violation == 0) & (not model.functions.has_objective)
    after = state._replace(
        best=best,
        evaluations=evaluations,
        generation=state.generation + 1,
        restarts=state.restarts + global_search.restarts_between(state.search.sampling, sampling),
        stream=random.advance(state.stream),
        search=search,
        bound=xp.where(settled, best.objective, state.bound),
    )
    # A dive's point is only roughly solved, and its polish may have to wait long for a lane.
    is_solved = (search.polished & ~xp.any(jobs.is_polishing(working.job))) | (not solves_reals)
    ended = stopping.has_converged(model, search.evidence, working, best, is_solved, options.patience)
    ended |= (evaluations + POPULATION > state.budget) | runs_away(best, space) | settled | after.has_reached_target
    # A run that is done stands still, so that it does not depend on the rest of its batch. Its search need not.
    return either(state.done, state._replace(search=search), after._replace(done=ended))


def _with_new_work(
    model: Model,
    options: Options,
    state: State,
    search: Search,
    best: Points,
    found: Points,
    is_news: Array,
    draws: Draws,
) -> tuple[Search, Array]:
    """The search once each lane whose solve has ended has the next, and the returns that those solves made."""
    (solve, job), sampling = search.lanes, search.sampling
    evidence = stopping.with_curvature(model, options, search.evidence, search.lanes, best, is_news)
    level = stopping.level_of(model, best, search.lanes)
    returned = stored(job.independent & stopping.reach(found, level))
    job = jobs.informed(options, job, solve, found, returned & ~is_news)
    if shared_tree.suits(model, len(returned)):
        job = shared_tree.informed(job, best, evidence.looks_convex)
    # The least violating point keeps changing while there is no feasible one, and must not take up the only lane.
    worthy = best.violation < np.inf if len(returned) > 1 else best.violation == 0
    starts = global_search.starts_of_jobs(model.space, options, state, sampling, best, ~search.polished & worthy, draws)
    working, began = lanes.reassign(model, options, Lanes(solve, stored(job)), starts, state.stream)
    offers = sampling.offers._replace(waiting=sampling.offers.waiting & ~(began & ~starts.polish))
    search = search._replace(
        sampling=sampling._replace(offers=offers),
        lanes=working,
        polished=search.polished | xp.any(began & starts.polish),
        evidence=evidence,
    )
    return search, xp.concatenate([returned, stopping.confirmations(evidence, job, began, level)])


def _numbers_drawn(model: Model, search: Search) -> int:
    """About as many as the starts of walkers and jobs take."""
    return (model.space.size + 1) * (search.sampling.members.shape[1] + 2 * len(search.lanes.job.barrier))


def _evaluate(model: Model, state: State, members: Array, evaluations: Array) -> tuple[Candidates, Candidates, Array]:
    """The global search's members, the roundings of ended solves, and the count of evaluations.

    They share one call of the model, which compiles once. Points that the budget has no room for are not charged.
    """
    space, solve, count = model.space, state.search.lanes.solve, members.shape[1]
    members = xp.where(
        (state.generation == 0) & (np.arange(count) == 0), global_search.first_point(state, members), members
    )
    x = stored(xp.concatenate([members, stored(space.snap(rounding.variants(space, solve.x)))], axis=1))
    wanted = xp.concatenate([np.ones(count, bool), *[solve.has_result] * rounding.VARIANTS])
    wanted = stored(
        wanted & ((evaluations + xp.sum(wanted) <= state.budget) | (np.arange(len(wanted)) < min(count, POPULATION)))
    )
    scored = scoring.evaluate(model, x, wanted)
    return scored.part(0, count), scored.part(count, None), evaluations + xp.sum(wanted)
