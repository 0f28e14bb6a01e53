"""The hybrid's lanes. Each runs one local solve after another, and takes new work as soon as its last has ended.

A `Lane` with a leading axis holds all of them.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda.arrays import either, if_any
from jaxeda.hybrid import jobs, propagation
from jaxeda.hybrid.branching import Node
from jaxeda.hybrid.jobs import Job, Leads
from jaxeda.local import interior_point, walls
from jaxeda.local.interior_point import DROPPED, RUNNING, Solve
from jaxeda.model.model import Model
from jaxeda.model.space import Space
from jaxeda.operators import random
from jaxeda.operators.order import Points

_ITERATIONS = 6  # Newton iterations in one step.
_MOST_TRIES = 6
_CHILD_BARRIER = 3e-3  # A child starts near its parent's optimum, and need not roam.


class Lane(NamedTuple):
    solve: Solve
    job: Job


def count_for(model: Model) -> int:
    """Small models are quickest many at a time. Large ones need all the time there is to get one dive to its end."""
    if not model.functions.relaxable:  # It is evaluated on the host, one point at a time, so a batch saves nothing.
        return 2
    n = model.space.size
    work = n * n * (n + model.inequalities + model.equalities)
    return 8 if work < 1e5 else 4 if work < 5e6 else 2 if work < 3e7 else 1


def idle(model: Model, count: int) -> Lane:
    lane = Lane(interior_point.nothing(model), jobs.nothing(model))
    return jax.tree.map(lambda leaf: np.stack([leaf] * count), lane)


def reassigned(model: Model, lanes: Lane, found: Points, leads: Leads, streams: Array) -> tuple[Lane, Array]:
    """Give each lane whose solve has ended a new one. Also returns whether one took up the polishing of the best.

    `found` is the best rounding of each lane's solve. All but `leads.best` have a leading lane axis.
    """

    def one(lane: Lane, found: Points, sample: Array, polish: Array, stream: Array) -> tuple[Lane, Array]:
        lane = lane._replace(job=jobs.informed(lane.job, lane.solve, found))
        return _reassigned(model, lane, Leads(leads.best, sample, polish), stream)

    lanes, polishing = jax.vmap(one)(lanes, found, leads.sample, leads.polish, streams)
    return lanes, jnp.any(polishing)


def _bounds(space: Space, node: Node) -> tuple[Array, Array]:
    lower, upper = space.grid.value(jnp.stack([node.lower, node.upper], axis=1)).T
    return jnp.concatenate([space.lower[: space.reals], lower]), jnp.concatenate([space.upper[: space.reals], upper])


def _reassigned(model: Model, lane: Lane, leads: Leads, stream: Array) -> tuple[Lane, Array]:
    space, ended = model.space, lane.solve.status != RUNNING
    rows = model.linear if space.discretes else None

    def choose(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        job, status, polish, stream, tries = carry
        solve, draws = lane.solve._replace(status=status), random.Draws(stream)
        job, new = jobs.advanced(model, job, solve, leads._replace(polish=polish), draws)
        status = jnp.int32(RUNNING)
        if rows is not None:
            lower, upper, possible = propagation.tightened(rows, space, *_bounds(space, job.node))
            job = job._replace(node=job.node._replace(lower=lower[space.reals :], upper=upper[space.reals :]))
            status = jnp.where(possible, status, DROPPED)
        return job, status, polish & ~new, random.advance(stream), tries + 1

    first = (lane.job, lane.solve.status, leads.polish, stream, np.int32(0))
    if rows is None:
        job, status, polish, *_ = either(ended, choose(first), first)
    else:  # Propagation can refute a node without a solve, and then the lane chooses again.
        job, status, polish, *_ = lax.while_loop(lambda c: (c[1] != RUNNING) & (c[4] < _MOST_TRIES), choose, first)
    barrier = jnp.where(job.node.depth > 0, jnp.minimum(job.barrier, _CHILD_BARRIER), job.barrier)
    solve = interior_point.start(model, job.node.x, *_bounds(space, job.node), barrier)._replace(status=status)
    return Lane(either(ended, solve, lane.solve), job), leads.polish & ~polish


def iterated(model: Model, lanes: Lane, evaluations: Array, budget: Array, axis_name: Hashable) -> tuple[Lane, Array]:
    """The lanes after a few Newton iterations, as far as the budget allows, and the new count of evaluations."""
    cost, cutoffs, exact = interior_point.cost_per_iteration(model), jobs.cutoff(lanes.job), jobs.at_leaf(lanes.job)

    def one(solve: Solve, cutoff: Array, exact: Array, active: Array) -> Solve:
        return either(active, interior_point.iterate(model, solve, cutoff, exact), solve)

    def iteration(_: Array, carry: tuple[Solve, Array]) -> tuple[Solve, Array]:
        solves, evaluations = carry
        active = solves.status == RUNNING
        active &= evaluations + cost * jnp.sum(active) <= budget
        return jax.vmap(one)(solves, cutoffs, exact, active), evaluations + cost * jnp.sum(active)

    solves, evaluations = lax.fori_loop(0, _ITERATIONS, iteration, (lanes.solve, evaluations))
    lanes = lanes._replace(solve=solves)
    if model.functions.may_jump and model.space.reals:
        return _walled(model, lanes, evaluations, budget, axis_name)
    return lanes, evaluations


def _walled(model: Model, lanes: Lane, evaluations: Array, budget: Array, axis_name: Hashable) -> tuple[Lane, Array]:
    """Look for jumps ahead of the solves that are blocked. Cautious jobs also look back over their first iterations,
    which may have climbed out of a low piece of the model without noticing."""
    solves, starts = lanes.solve, jnp.clip(lanes.job.node.x, lanes.solve.lower, lanes.solve.upper)
    back = (jobs.is_cautious(lanes.job) & (solves.iteration <= _ITERATIONS))[:, None]
    origins, steps = jnp.where(back, starts, solves.x), jnp.where(back, solves.x - starts, solves.blocked)
    looking = (solves.status == RUNNING) & jnp.any(steps[:, : model.space.reals] != 0, axis=1)
    looking &= evaluations + walls.cost(model) * jnp.sum(looking) <= budget

    def one(solve: Solve, origin: Array, step: Array, looking: Array) -> Solve:
        lower, upper = walls.bounds(model, origin, step, solve.prices, solve.lower, solve.upper)
        found = looking & jnp.any((lower != solve.lower) | (upper != solve.upper))
        return either(found, interior_point.confined(model, solve, lower, upper), solve)

    solves = if_any(jnp.any(looking), axis_name, lambda: jax.vmap(one)(solves, origins, steps, looking), solves)
    return lanes._replace(solve=solves), evaluations + walls.cost(model) * jnp.sum(looking)
