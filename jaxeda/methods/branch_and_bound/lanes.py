"""The hybrid's lanes. Each runs one local solve after another, and takes new work as soon as its last has ended.

The lane is the last axis of every array.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxeda.core import random
from jaxeda.core.arrays import either, filled, if_any, maybe, repeat, short_loop, stored, xp
from jaxeda.methods.branch_and_bound import jobs, propagation, shared_tree, tuning
from jaxeda.methods.branch_and_bound.branching import Node
from jaxeda.methods.branch_and_bound.jobs import Job, Starts
from jaxeda.methods.branch_and_bound.options import Options
from jaxeda.model.model import Model
from jaxeda.model.space import Space
from jaxeda.nlp import discontinuities, interior_point, newton
from jaxeda.nlp.interior_point import DROPPED, RUNNING, Solve


class Lanes(NamedTuple):
    solve: Solve
    job: Job


def idle(model: Model, count: int) -> Lanes:
    job = jobs.nothing(model, count)
    return Lanes(
        interior_point.nothing(model, count),
        shared_tree.planted(model, job) if shared_tree.suits(model, count) else job,
    )


def reassign(model: Model, options: Options, lanes: Lanes, starts: Starts, stream: Array) -> tuple[Lanes, Array]:
    """Give each lane whose solve has ended a new one. Also returns which lanes began a new job."""
    space, ended = model.space, lanes.solve.status != RUNNING
    if not maybe(ended):
        return lanes, ended

    def choose(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        job, status, began, stream = carry
        solve, choosing = lanes.solve._replace(status=status), status != RUNNING
        draws = random.Draws(stream, 2, (4 * space.size + 12) * len(status))
        left = starts._replace(polish=starts.polish & ~began, offered=starts.offered & ~began)
        job, new = jobs.advance(model, options, job, solve, choosing, left, draws)
        status = filled(len(status), RUNNING, np.int32)
        if model.linear is not None:
            lower, upper, possible = propagation.tighten_bounds(
                model.linear, space.reals, *_bounds(space, job.node), choosing
            )
            job = job._replace(node=job.node._replace(lower=lower, upper=upper))
            status, stream = xp.where(possible, status, DROPPED), random.advance(stream)
        return job, status, began | new, stream

    first = (lanes.job, lanes.solve.status, filled(len(ended), 0, bool), stream)
    if model.linear is None:
        job, status, began, *_ = choose(first)
    else:  # Propagation can refute a node without a solve, and then the lane chooses again.
        job, status, began, *_ = short_loop(tuning.MOST_TRIES, lambda carry: xp.any(carry[1] != RUNNING), choose, first)
    if shared_tree.suits(model, len(ended)):
        job = shared_tree.after_a_theft(
            job._replace(node=stored(job.node), nodes_left=stored(job.nodes_left)), ended & (status == RUNNING)
        )
    job = job._replace(node=stored(job.node), barrier=stored(job.barrier))
    solve = interior_point.start(model, job.node.x, *_bounds(space, job.node), job.barrier)._replace(status=status)
    return Lanes(either(ended, solve, lanes.solve), job), began


def _bounds(space: Space, node: Node) -> tuple[Array, Array]:
    zeros = filled((space.reals, node.x.shape[1]))
    lower, upper = (
        xp.concatenate([zeros + of_reals[: space.reals, None], space.grid.value(positions)])
        for of_reals, positions in ((space.lower, node.lower), (space.upper, node.upper))
    )
    return lower, upper


def iterate(model: Model, lanes: Lanes, evaluations: Array, budget: Array, axis_name: Hashable) -> tuple[Lanes, Array]:
    """The lanes after a few Newton iterations, as far as the budget allows, and the new count of evaluations."""
    cost, cutoffs, exact = interior_point.cost_per_iteration(model), jobs.cutoff(lanes.job), jobs.at_leaf(lanes.job)
    cutoffs = xp.where(jobs.at_restart_root(lanes.job), np.inf, cutoffs)  # Where it ends is evidence for stopping.
    careful = shared_tree.members(lanes.job)
    frame = newton.frame_of(model, lanes.solve.lower, lanes.solve.upper, lanes.solve.size, exact)

    def iteration(_: Array, carry: tuple[Solve, Array]) -> tuple[Solve, Array]:
        solve, evaluations = carry
        running = solve.status == RUNNING
        charged = evaluations + cost * xp.sum(running)
        if maybe(active := running & (charged <= budget)):
            solve = either(active, interior_point.iterate(frame, solve, cutoffs, exact, careful), solve)
        return solve, xp.where(charged <= budget, charged, evaluations)

    solve, evaluations = repeat(tuning.ITERATIONS, iteration, (lanes.solve, evaluations))
    lanes = lanes._replace(solve=solve)
    if model.functions.reals_may_jump and model.space.reals:
        return _bound_at_discontinuities(model, lanes, evaluations, budget, axis_name)
    return lanes, evaluations


def _bound_at_discontinuities(
    model: Model, lanes: Lanes, evaluations: Array, budget: Array, axis_name: Hashable
) -> tuple[Lanes, Array]:
    """Look for jumps ahead of the solves that are blocked. Cautious jobs also look back over their first iterations,
    which may have climbed out of a low piece of the model without noticing."""
    solve, starts = lanes.solve, xp.clip(lanes.job.node.x, lanes.solve.lower, lanes.solve.upper)
    back = lanes.job.cautious & (solve.iteration <= tuning.ITERATIONS)
    origins, steps = xp.where(back, starts, solve.x), xp.where(back, solve.x - starts, solve.blocked)
    looking = (solve.status == RUNNING) & xp.any(steps[: model.space.reals] != 0, axis=0)
    looking &= evaluations + discontinuities.cost(model) * xp.sum(looking) <= budget

    def look() -> Solve:
        lower, upper = discontinuities.bounds(model, origins, steps, solve.penalties, solve.lower, solve.upper)
        found = looking & xp.any((lower != solve.lower) | (upper != solve.upper), axis=0)
        return either(found, interior_point.confined(model, solve, lower, upper), solve)

    bounded = if_any(xp.any(looking), axis_name, look, solve)
    return lanes._replace(solve=bounded), evaluations + discontinuities.cost(model) * xp.sum(looking)
