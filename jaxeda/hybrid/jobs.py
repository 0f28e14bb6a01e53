"""What each lane of the hybrid works on: a small branch-and-bound search, cut off after a few nodes.

- A *polishing* job solves for the reals at the best point of all.
- A *roaming* job starts from a point of the global search: fixed at its discrete values, or as a dive with all relaxed.
- A *neighbourhood* frees part of the lane's centre, the best point of its recent jobs.

When several jobs in a row have not improved the centre, the lane starts afresh or moves to the best point of all.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxeda.arrays import either, filled, maybe, stored, xp
from jaxeda.hybrid import branching, neighbourhood, tuning
from jaxeda.hybrid.branching import Node
from jaxeda.local import interior_point
from jaxeda.local.interior_point import SOLVED, Solve
from jaxeda.model.model import Model
from jaxeda.operators import order
from jaxeda.operators.order import Points
from jaxeda.operators.random import Draws


class Job(NamedTuple):
    node: Node
    pool: Node
    nodes_left: Array
    hasty: Array  # Whether it rounds up its largest fractions, to be feasible soon.
    cautious: Array  # Whether it keeps to the piece of a discontinuous model in which it starts.
    barrier: Array
    centre: Points
    failures: Array  # Jobs since the centre last improved.
    costs: branching.Pseudocosts
    roaming: Array  # Whether it began at a sample, with all that can be relaxed.


class Leads(NamedTuple):
    """What a new job may start from: the best point of all, as a column, or a sample of the global search.

    `polish` asks for a local solve from `best`, which has not had one yet.
    """

    best: Points
    sample: Array
    polish: Array


class _Positions(NamedTuple):
    """Of the discrete variables, on their grid."""

    least: Array
    most: Array
    centre: Array
    sample: Array


def nothing(model: Model, lanes: int) -> Job:
    """No job, as the lanes have before their first step."""
    space, zero, no = model.space, filled(lanes, 0, np.int32), filled(lanes, 0, bool)
    x, bounds = filled((space.size, lanes)) + space.home[:, None], filled((space.discretes, lanes))
    node, costs = branching.root(bounds, bounds, x), filled((2 * space.discretes, lanes))
    return Job(
        node=node,
        pool=branching.empty_pool(node, tuning.POOL_SLOTS if space.discretes else 1),
        nodes_left=zero,
        hasty=no,
        cautious=no,
        barrier=filled(lanes),
        centre=order.unscored(x),
        failures=zero,
        costs=branching.Pseudocosts(costs, costs),
        roaming=no,
    )


def at_leaf(job: Job) -> Array:
    return xp.all(job.node.lower == job.node.upper, axis=0)


def at_roaming_root(job: Job) -> Array:
    return job.roaming & (job.node.depth == 0)


def is_polishing(job: Job) -> Array:
    return job.barrier == tuning.POLISHING_BARRIER


def cutoff(job: Job) -> Array:
    """A node is worth solving only while it may beat the centre. A leaf may do so by any amount."""
    objective = job.centre.objective
    margin = xp.where(at_leaf(job), 0.0, 1e-6 * xp.abs(objective))
    return xp.where(job.centre.violation == 0, objective - margin, np.inf)


def informed(job: Job, solve: Solve, found: Points) -> Job:
    """The job after learning how `solve` ended, if it has, and that its best rounding is `found`."""
    reached = xp.where(solve.status == SOLVED, solve.objective, xp.where(solve.has_result, cutoff(job), np.inf))
    return job._replace(
        centre=job.centre.replaced(order.better(found, job.centre), found),
        failures=xp.where(order.clearly_better(found, job.centre), 0, job.failures),
        costs=branching.learned(job.costs, job.node, reached),
    )


def advanced(model: Model, job: Job, solve: Solve, ended: Array, leads: Leads, draws: Draws) -> tuple[Job, Array]:
    """Each job that has `ended` a solve, at its next node: a child of that, one from the pool, or a new job's root.

    Also returns which jobs are new.
    """
    new = ended
    if model.space.discretes and model.functions.relaxable:
        job, going_on = _continued(model, job, solve, ended, draws)
        new = ended & ~going_on
    return either(new, _new(model, job, leads, draws), job) if maybe(new) else job, new


def _continued(model: Model, job: Job, solve: Solve, ended: Array, draws: Draws) -> tuple[Job, Array]:
    space, limit = model.space, cutoff(job)
    descend = ended & (solve.status == SOLVED) & ~at_leaf(job) & (solve.objective < limit)
    waiting, pool = branching.popped(job.pool, limit, ended & ~descend)
    backtrack = ended & ~descend & (waiting.bound < limit) & (job.nodes_left > 0)
    node = either(backtrack, waiting, job.node)
    if maybe(descend):
        points = xp.stack([solve.x, *interior_point.affordable_range(solve, limit)], axis=1)
        position, lowest, highest = stored(space.grid.position(points[space.reals :])).transpose(1, 0, 2)
        parent = branching.narrowed(job.node._replace(x=solve.x, bound=solve.objective), position, lowest, highest)
        child, sibling = branching.split(parent, position, job.costs, job.hasty, draws.uniform(*position.shape))
        node, pool = either(descend, child, node), branching.pushed(pool, sibling, descend)
    return job._replace(node=node, pool=pool, nodes_left=job.nodes_left - ended), descend | backtrack


def _new(model: Model, job: Job, leads: Leads, draws: Draws) -> Job:
    space, polish, lanes = model.space, leads.polish, len(leads.polish)
    u_centre, u_kind, u_fixed, u_barrier, u_haste, u_caution = stored(draws.uniform(6, lanes))
    tired = job.failures > tuning.TIRING_JOBS + space.discretes // tuning.DISCRETES_PER_TIRING_JOB
    centre = job.centre.replaced(tired, order.unscored(leads.sample))
    centre = centre.replaced(polish | (tired & (u_centre < tuning.TIRED_JOINS_BEST)), leads.best)
    share = xp.where(centre.violation == 0, tuning.ROAMING_IF_FEASIBLE, tuning.ROAMING_IF_INFEASIBLE)
    roaming = (u_kind < share) | (centre.violation == np.inf)
    x = xp.where(polish, centre.x, _start(model, centre.x, leads.sample, roaming, draws))
    lower, upper = job.node[:2]
    if space.discretes:
        ends = [filled(x.shape) + end[:, None] for end in (space.lower, space.upper)]
        points = xp.stack([*ends, centre.x, leads.sample], axis=1)[space.reals :]
        at = _Positions(*stored(xp.round(space.grid.position(points))).transpose(1, 0, 2))
        bounds = either(roaming, _roaming(model, at, u_fixed), _neighbourhood(model, at, u_fixed, draws))
        lower, upper = either(polish, (at.centre, at.centre), bounds)
    barrier = tuning.HIGHEST_BARRIER * (tuning.LOWEST_BARRIER / tuning.HIGHEST_BARRIER) ** u_barrier
    return Job(
        node=branching.root(lower, upper, x),
        pool=job.pool._replace(bound=filled(job.pool.bound.shape, np.inf)),
        nodes_left=(tuning.NODES + tuning.NODES_PER_FREE_DISCRETE * xp.sum(lower < upper, axis=0)).astype(np.int32),
        hasty=u_haste < xp.where(centre.violation == 0, tuning.HASTY_IF_FEASIBLE, tuning.HASTY_IF_INFEASIBLE),
        cautious=u_caution < tuning.CAUTIOUS,
        barrier=xp.where(polish, tuning.POLISHING_BARRIER, barrier),
        centre=centre,
        failures=xp.where(tired | polish, 0, job.failures + 1),
        costs=job.costs,
        roaming=roaming & ~polish & ((u_fixed >= tuning.FIXED_SAMPLE) | (not space.discretes)),
    )


def _start(model: Model, centre: Array, sample: Array, roaming: Array, draws: Draws) -> Array:
    space, u = model.space, draws.uniform(len(roaming))
    shaken = xp.where(roaming, 1.0, tuning.SHAKEN_SHARE * (u < tuning.SHAKES))
    x = xp.where(draws.uniform(*centre.shape) < shaken, sample, centre)
    if not model.functions.reals_may_jump:
        return x
    # A piece may be no more than a bound itself, as when a charge is waived at exactly 0. About one real goes there.
    u = draws.uniform(*centre.shape) * max(space.reals, 4)
    return xp.where(u > 1, x, xp.where(u < 0.5, space.low[:, None], space.high[:, None]))


def _roaming(model: Model, at: _Positions, u: Array) -> tuple[Array, Array]:
    return _fixed_at_sample(model, u < tuning.FIXED_SAMPLE, at.sample, at.least, at.most)


def _neighbourhood(model: Model, at: _Positions, u: Array, draws: Draws) -> tuple[Array, Array]:
    share = tuning.FIXED_NEIGHBOUR_IF_JUMPY * model.functions.may_jump
    return _fixed_at_sample(model, u < share, at.sample, *neighbourhood.around(at.centre, at.least, at.most, draws))


def _fixed_at_sample(model: Model, wholly: Array, sample: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """What is not to be relaxed takes the value nearest to the sample's."""
    fixed = wholly | model.space.grid.unordered[:, None] | (not model.functions.relaxable)
    value = xp.clip(sample, lower, upper)
    return xp.where(fixed, value, lower), xp.where(fixed, value, upper)
