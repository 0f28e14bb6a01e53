"""One branch-and-bound tree over the whole space, which some lanes search together while the model looks convex.

A lane that has run out of nodes steals the most promising one from another. If the tree closes, and nothing has shown
the model to be nonconvex, then the search has next to a proof.
"""

import jax
import numpy as np
from jax import Array

from jaxeda.core.arrays import entries, maybe, on_host, stored, xp
from jaxeda.methods.branch_and_bound import branching, jobs, tuning
from jaxeda.methods.branch_and_bound.jobs import Job
from jaxeda.methods.branch_and_bound.options import Options
from jaxeda.model.model import Model
from jaxeda.search import order
from jaxeda.search.order import Points

_UNLIMITED = 2**30


def suits(model: Model, lanes: int) -> bool:
    """Labels are never relaxed, and a relaxation says nothing across a jump. One lane must be left for other work."""
    space, functions = model.space, model.functions
    return (
        lanes > 1 and space.discretes > 0 and not space.grid.labels and functions.relaxable and not functions.may_jump
    )


def planted(model: Model, job: Job) -> Job:
    """The lanes' first state, in NumPy, with the root waiting in the last one's pool."""
    space, last = model.space, np.arange(len(job.barrier)) == len(job.barrier) - 1
    with on_host():
        lower, upper = (
            space.grid.position(end[space.reals :, None]).round() + 0 * last for end in (space.lower, space.upper)
        )
        pool = branching.push(job.pool, branching.root(lower, upper, job.node.x), last)
        planted = _joined(job, last)._replace(pool=pool, restarting=last)
    return jax.tree.map(lambda new, old: new.astype(old.dtype), planted, job)


def _joined(job: Job, joining: Array) -> Job:
    return job._replace(
        nodes_left=xp.where(joining, _UNLIMITED, job.nodes_left).astype(np.int32),
        barrier=xp.where(joining, tuning.TREE_BARRIER, job.barrier),
        **{name: getattr(job, name) & ~joining for name in ("greedy", "restarting", "independent")},
    )


def members(job: Job) -> Array:
    return job.nodes_left > _UNLIMITED // 2


def informed(job: Job, best: Points, is_open: Array) -> Job:
    """Its lanes prune by the best point of all. Once it is given up, they finish their dives as ordinary jobs."""
    best = best._replace(x=best.x[:, None])
    return job._replace(
        incumbent=job.incumbent.replaced(members(job) & order.better(best, job.incumbent), best),
        nodes_left=xp.where(members(job) & ~is_open, 0, job.nodes_left),
    )


def loses_nodes(job: Job, ended: Array, best: Points) -> Array:
    """Whether part of the tree goes unsearched: a pool is full, or a relaxation that passed for whole has proved far
    better than its rounding, as behind a big M."""
    margin = tuning.TREE_GAP * xp.abs(best.objective) + 1e-6
    is_rounded = (job.node.branch < 0) & (job.node.depth > 0)
    falls_short = is_rounded & ~((best.violation == 0) & (job.node.bound >= best.objective - margin))
    return xp.any(members(job) & ((ended & falls_short) | xp.all(job.pool.bounds < np.inf, axis=0)))


def most_nodes(model: Model, options: Options) -> int:
    """After this many it is given up."""
    return options.tree_nodes[model.space.discretes > tuning.MOST_DISCRETES_FOR_A_LONG_TREE]


def after_a_theft(job: Job, free: Array) -> Job:
    """One of the `free` lanes takes the waiting node with the lowest bound, if there is one."""
    lane = np.arange(count := len(free))
    free = free & ~members(job) & ~jobs.is_polishing(job) & (lane >= max(count - tuning.TREE_LANES, 1))
    bounds = stored(xp.where(members(job) & (job.pool.bounds < jobs.cutoff(job)), job.pool.bounds, np.inf).ravel())
    place = bounds.argmin()
    thief = stored(free & (lane == free.argmax()) & (entries(bounds, place) < np.inf))
    if not maybe(thief):
        return job
    node = branching.unpacked(entries(job.pool.nodes, (place // count, ..., place % count))[:, None], job.node)
    is_gone = (np.arange(len(bounds)).reshape(-1, count) == place) & xp.any(thief)
    pool = job.pool._replace(bounds=xp.where(is_gone | thief, np.inf, job.pool.bounds))
    node = branching.Node(*(xp.where(thief, new, old) for new, old in zip(node, job.node, strict=True)))
    return _joined(job, thief)._replace(node=node, pool=pool)
