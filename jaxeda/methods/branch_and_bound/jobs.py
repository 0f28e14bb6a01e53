"""What each lane of the hybrid works on: a small branch-and-bound search, cut off after a few nodes.

- A *polishing* job solves for the reals at the best point of all.
- An *offer* is the end of a walker's descent. Its job solves for the reals there.
- A *restart* job starts from a point of the global search: fixed at its discrete values, or as a dive with all relaxed.
- A *neighbourhood* frees part of the lane's incumbent, the best point of its recent jobs.

When several jobs in a row have not improved the incumbent, the lane starts afresh or moves to the best point of all.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxeda.core.arrays import either, filled, maybe, stored, xp
from jaxeda.core.random import Draws
from jaxeda.methods.branch_and_bound import branching, neighbourhood, tuning
from jaxeda.methods.branch_and_bound.branching import Node
from jaxeda.methods.branch_and_bound.options import Options
from jaxeda.model.model import Model
from jaxeda.nlp import interior_point
from jaxeda.nlp.interior_point import SOLVED, Solve
from jaxeda.search import order
from jaxeda.search.order import Points


class Job(NamedTuple):
    node: Node
    pool: branching.Pool
    nodes_left: Array
    greedy: Array  # Whether it rounds up its largest fractions, to be feasible soon.
    cautious: Array  # Whether it keeps to the piece of a discontinuous model in which it starts.
    barrier: Array
    incumbent: Points
    failures: Array  # Jobs since the incumbent last improved.
    costs: branching.Pseudocosts
    restarting: Array  # Whether it began at a sample, with all that can be relaxed.
    independent: Array  # Whether it began away from the best point, and has not come to it yet.


class Starts(NamedTuple):
    """What a new job may start from: the best point of all, as a column, or a sample of the global search.

    `polish` asks for a local solve from `best`, which has not had one yet, and `offered` for one from the sample.
    """

    best: Points
    sample: Array
    independent: Array  # Whether the sample owes nothing to the best point.
    offered: Array
    polish: Array


class _Positions(NamedTuple):
    """Of the discrete variables, on their grid."""

    least: Array
    most: Array
    incumbent: Array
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
        greedy=no,
        cautious=no,
        barrier=filled(lanes),
        incumbent=order.unscored(x),
        failures=zero,
        costs=branching.Pseudocosts(costs, costs),
        restarting=no,
        independent=no,
    )


def at_leaf(job: Job) -> Array:
    return xp.all(job.node.lower == job.node.upper, axis=0)


def at_restart_root(job: Job) -> Array:
    return job.restarting & (job.node.depth == 0)


def is_polishing(job: Job) -> Array:
    return job.barrier == tuning.POLISHING_BARRIER


def cutoff(job: Job) -> Array:
    """A node is worth solving only while it may beat the incumbent. A leaf may do so by any amount."""
    objective = job.incumbent.objective
    margin = xp.where(at_leaf(job), 0.0, 1e-6 * xp.abs(objective))
    return xp.where(job.incumbent.violation == 0, objective - margin, np.inf)


def informed(options: Options, job: Job, solve: Solve, found: Points, returned: Array) -> Job:
    """The job after learning how `solve` ended, if it has, and that its best rounding is `found`.

    A lane that has `returned` to the best point by a way of its own counts as stalled, and so looks elsewhere next.
    """
    reached = xp.where(solve.status == SOLVED, solve.objective, xp.where(solve.has_result, cutoff(job), np.inf))
    return job._replace(
        incumbent=job.incumbent.replaced(order.better(found, job.incumbent), found),
        failures=xp.where(returned, 2**20, xp.where(order.clearly_better(found, job.incumbent), 0, job.failures)),
        costs=either(options.pseudocosts, branching.update_pseudocosts(job.costs, job.node, reached), job.costs),
        independent=job.independent & ~returned,
    )


def advance(
    model: Model, options: Options, job: Job, solve: Solve, ended: Array, starts: Starts, draws: Draws
) -> tuple[Job, Array]:
    """Each job that has `ended` a solve, at its next node: a child of that, one from the pool, or a new job's root.

    Also returns which jobs are new.
    """
    new = ended
    if model.space.discretes and model.functions.relaxable:
        job, going_on = _continued(model, options, job, solve, ended, draws)
        new = stored(ended & ~going_on)
    return either(new, _new(model, options, job, starts, draws), job) if maybe(new) else job, new


def _continued(model: Model, options: Options, job: Job, solve: Solve, ended: Array, draws: Draws) -> tuple[Job, Array]:
    space, limit = model.space, stored(cutoff(job))
    descend = stored(ended & (solve.status == SOLVED) & ~at_leaf(job) & (solve.objective < limit))
    waiting, pool = branching.pop(job.pool, job.node, limit, ended & ~descend)
    backtrack = stored(ended & ~descend & (waiting.bound < limit) & (job.nodes_left > 0))
    node = either(backtrack, waiting, job.node)
    if maybe(descend):
        points = xp.stack([solve.x, *interior_point.affordable_range(solve, limit)], axis=1)
        position, lowest, highest = stored(space.grid.position(points[space.reals :])).transpose(1, 0, 2)
        parent = job.node._replace(x=solve.x, bound=solve.objective)
        fixed = branching.fix_by_reduced_costs(parent, position, lowest, highest)
        parent, noise = either(options.reduced_cost_fixing, fixed, parent), draws.uniform(*position.shape)
        child, sibling = branching.split(stored(parent), position, job.costs, job.greedy, options.score_noise * noise)
        node, pool = either(descend, child, node), branching.push(pool, sibling, descend)
    return job._replace(node=node, pool=pool, nodes_left=job.nodes_left - ended), descend | backtrack


def _new(model: Model, options: Options, job: Job, starts: Starts, draws: Draws) -> Job:
    space, polish, lanes = model.space, starts.polish, len(starts.polish)
    u_incumbent, u_kind, u_fixed, u_barrier, u_greedy, u_caution = draws.uniform(6, lanes)
    stalled = job.failures > options.stall_limit + space.discretes // tuning.DISCRETES_PER_STALLED_JOB
    incumbent = job.incumbent.replaced(stalled, order.unscored(starts.sample))
    incumbent = incumbent.replaced(polish | (stalled & (u_incumbent < options.stalled_joins_best)), starts.best)
    if_feasible = xp.clip(options.restarts_by_size / space.size, options.restarts_if_feasible, tuning.MOST_RESTARTS)
    share = xp.where(incumbent.violation == 0, if_feasible, tuning.RESTARTS_IF_INFEASIBLE)
    offered = starts.offered
    restarting = stored((u_kind < share) | (incumbent.violation == np.inf) | offered)
    x = xp.where(offered, starts.sample, _start(model, options, incumbent.x, starts.sample, restarting, draws))
    x, u_fixed = xp.where(polish, incumbent.x, x), xp.where(offered, -1, u_fixed)
    (lower, upper), is_fixed = job.node[:2], u_fixed < options.fixed_sample[model.functions.may_jump]
    if space.discretes:
        ends = [filled(x.shape) + end[:, None] for end in (space.lower, space.upper)]
        points = xp.stack([*ends, incumbent.x, starts.sample], axis=1)[space.reals :]
        at = _Positions(*stored(xp.round(space.grid.position(points))).transpose(1, 0, 2))
        near = neighbourhood.around(options, at.incumbent, at.least, at.most, draws)
        near = _fixed_at_sample(model, u_fixed < options.fixed_neighbour[model.functions.may_jump], at.sample, *near)
        bounds = either(restarting, _fixed_at_sample(model, is_fixed, at.sample, at.least, at.most), near)
        lower, upper = either(polish, (at.incumbent, at.incumbent), bounds)
    barrier = options.barriers[0] * (options.barriers[1] / options.barriers[0]) ** u_barrier
    return Job(
        node=branching.root(lower, upper, x),
        pool=job.pool._replace(bounds=filled(job.pool.bounds.shape, np.inf)),
        nodes_left=(options.nodes[0] + options.nodes[1] * xp.sum(lower < upper, axis=0)).astype(np.int32),
        greedy=u_greedy < xp.where(incumbent.violation > 0, *options.greedy),
        cautious=u_caution < options.cautious,
        barrier=xp.where(polish, tuning.POLISHING_BARRIER, xp.where(offered, tuning.OFFER_BARRIER, barrier)),
        incumbent=incumbent,
        failures=xp.where(stalled | polish, 0, job.failures + ~offered),
        costs=job.costs,
        restarting=restarting & ~polish & ~offered & (~is_fixed | (not space.discretes)),
        independent=~polish & xp.where(restarting, starts.independent, order.clearly_better(starts.best, incumbent)),
    )


def _start(model: Model, options: Options, incumbent: Array, sample: Array, restarting: Array, draws: Draws) -> Array:
    space, u = model.space, draws.uniform(len(restarting))
    perturbed = xp.where(restarting, 1.0, tuning.PERTURBED_SHARE * (u < options.perturbs))
    x = xp.where(draws.uniform(*incumbent.shape) < perturbed, sample, incumbent)
    if not model.functions.reals_may_jump:
        return x
    # A piece may be no more than a bound itself, as when a charge is waived at exactly 0. About one real goes there.
    u = draws.uniform(*incumbent.shape) * max(space.reals, 4)
    return xp.where(u > 1, x, xp.where(u < 0.5, space.low[:, None], space.high[:, None]))


def _fixed_at_sample(model: Model, wholly: Array, sample: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """What is not to be relaxed takes the value nearest to the sample's."""
    fixed = wholly | model.space.grid.unordered[:, None] | (not model.functions.relaxable)
    value = xp.clip(sample, lower, upper)
    return xp.where(fixed, value, lower), xp.where(fixed, value, upper)
