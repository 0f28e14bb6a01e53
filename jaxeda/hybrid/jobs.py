"""What a lane of the hybrid works on: a small branch-and-bound search, cut off after a few nodes.

- A *fixed* job solves for the reals at the discrete values of a point from the global search.
- A *dive* starts from such a point with every ordered variable relaxed.
- A *neighbourhood* frees part of the lane's centre, the best point of its recent jobs.

When several jobs in a row have not improved the centre, the lane starts afresh or moves to the best point of all.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.arrays import either, filled, stored
from jaxeda.hybrid import branching, neighbourhood
from jaxeda.hybrid.branching import Node
from jaxeda.local import interior_point
from jaxeda.local.interior_point import SOLVED, Solve
from jaxeda.model.model import Model
from jaxeda.operators import order
from jaxeda.operators.order import Points
from jaxeda.operators.random import Draws

_POOL_SLOTS = 24


class Job(NamedTuple):
    node: Node
    pool: Node
    nodes_left: Array
    style: Array  # Uniform numbers that set this job's habits.
    barrier: Array
    centre: Points
    failures: Array  # Jobs since the centre last improved.
    costs: branching.Pseudocosts


class Leads(NamedTuple):
    """What a new job may start from: the best point of all, or a sample of the global search.

    `polish` asks for a local solve from `best`, which has not had one yet.
    """

    best: Points
    sample: Array
    polish: Array


def nothing(model: Model) -> Job:
    """No job, as a lane has before its first step."""
    x, bounds, zero, count = model.space.home, filled(model.space.discretes), filled(()), filled((), 0, np.int32)
    node, costs = branching.root(bounds, bounds, x), filled(2 * len(bounds))
    pool = branching.empty_pool(node, _POOL_SLOTS if len(bounds) else 1)
    return Job(node, pool, count, filled(5), zero, order.unscored(x), count, branching.Pseudocosts(costs, costs))


def at_leaf(job: Job) -> Array:
    return jnp.all(job.node.lower == job.node.upper, axis=-1)


def is_cautious(job: Job) -> Array:
    """Whether the job's solves keep to the piece of a discontinuous model in which they start."""
    return job.style[..., 4] < 0.5


def cutoff(job: Job) -> Array:
    """A node is worth solving only while it may beat the centre. A leaf may do so by any amount."""
    objective = job.centre.objective
    margin = jnp.where(at_leaf(job), 0, 1e-6 * jnp.abs(objective))
    return jnp.where(job.centre.violation == 0, objective - margin, jnp.inf)


def informed(job: Job, solve: Solve, found: Points) -> Job:
    """The job after learning how `solve` ended, if it has, and that its best rounding is `found`."""
    reached = jnp.where(solve.status == SOLVED, solve.objective, jnp.where(solve.has_result, cutoff(job), jnp.inf))
    return job._replace(
        centre=job.centre.replaced(order.better(found, job.centre), found),
        failures=jnp.where(order.clearly_better(found, job.centre), 0, job.failures),
        costs=branching.learned(job.costs, job.node, reached),
    )


def advanced(model: Model, job: Job, solve: Solve, leads: Leads, draws: Draws) -> tuple[Job, Array]:
    """The job at its next node: a child of the one just solved, one from the pool, or the root of a new job.

    Also returns whether the job is new.
    """
    new, space = _new(model, job, leads, draws), model.space
    if not (space.discretes and model.functions.relaxable):
        return new, jnp.ones((), bool)
    limit = cutoff(job)
    descend = (solve.status == SOLVED) & ~at_leaf(job) & (solve.objective < limit)
    points = jnp.stack([solve.x, job.centre.x, *interior_point.affordable_range(solve, limit)], axis=1)
    position, guide, lowest, highest = stored(space.grid.position(points[space.reals :])).T
    parent = branching.narrowed(job.node._replace(x=solve.x, bound=solve.objective), position, lowest, highest)
    guide = jnp.where(job.centre.violation == 0, guide, jnp.nan)
    child, sibling = branching.split(parent, position, guide, job.costs, job.style, draws.uniform(2, space.discretes))
    waiting, pool = branching.popped(job.pool, limit, job.style[3] < 0.65, ~descend)
    going_on = descend | ((waiting.bound < limit) & (job.nodes_left > 0))
    pool = branching.pushed(pool, sibling, descend)
    job = job._replace(node=either(descend, child, waiting), pool=pool, nodes_left=job.nodes_left - 1)
    return either(going_on, job, new), ~going_on


def _new(model: Model, job: Job, leads: Leads, draws: Draws) -> Job:
    space, polish = model.space, leads.polish
    u_centre, u_kind, u_fixed, u_shake, u_barrier = stored(draws.uniform(5))
    tired = job.failures > 6 + space.discretes // 5
    centre = job.centre.replaced(tired, order.unscored(leads.sample))
    centre = centre.replaced(polish | (tired & (u_centre < 0.35)), leads.best)
    # The better the centre, the more jobs stay near it.
    roaming = jnp.where(centre.violation == 0, 0.15, jnp.where(centre.violation < jnp.inf, 0.5, 1))
    from_sample = ~polish & (u_kind < roaming)
    # Some reals are drawn anew, since a neighbourhood's best point may lie in another valley.
    shaken = draws.uniform(space.size) < jnp.where(polish | (u_shake < 0.5), 0, jnp.where(u_shake < 0.8, 0.25, 1))
    x = jnp.where(from_sample | shaken, leads.sample, centre.x)
    jumpy = model.functions.may_jump
    if jumpy:  # A piece may be no more than a bound itself, as when a charge is waived at exactly 0.
        u = draws.uniform(space.size) * max(space.reals, 4)
        x = jnp.where(polish | (u > 1), x, jnp.where(u < 0.5, space.low, space.high))
    lower = upper = jnp.zeros(0)
    if space.discretes:
        points = jnp.stack([space.lower, space.upper, centre.x, leads.sample], axis=1)[space.reals :]
        least, most, at_centre, at_sample = stored(jnp.round(space.grid.position(points))).T
        near = neighbourhood.around(at_centre, least, most, stored(draws.uniform(6)), draws.uniform(2, space.discretes))
        lower, upper = either(from_sample, (least, most), near)
        # What is not to be relaxed takes its value from the sample. A few neighbourhoods relax nothing, for the sake
        # of models whose relaxation misleads.
        fixed = (
            polish | (u_fixed < jnp.where(from_sample, 0.45, 0.3 if jumpy else 0.06)) | (not model.functions.relaxable)
        )
        value = jnp.where(polish, at_centre, jnp.clip(at_sample, lower, upper))
        lower, upper = either(fixed | space.grid.unordered, (value, value), (lower, upper))
    return Job(
        node=branching.root(lower, upper, x),
        pool=job.pool._replace(bound=jnp.full_like(job.pool.bound, jnp.inf)),
        nodes_left=(10 + 2.5 * jnp.sum(lower < upper)).astype(np.int32),
        style=draws.uniform(5),
        barrier=jnp.where(polish, 1e-5, 0.05 * 1e-3**u_barrier),
        centre=centre,
        failures=jnp.where(tired | polish, 0, job.failures + 1),
        costs=job.costs,
    )
