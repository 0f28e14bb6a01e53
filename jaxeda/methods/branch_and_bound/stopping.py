"""The evidence on which the hybrid's step stops.

A trial is a local solve outside the shared tree, a descent, or a step's samples, and trials are its unit of work too.
A model that looks convex needs no other evidence once its tree has closed.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxeda.core.arrays import filled, stored, xp
from jaxeda.methods.branch_and_bound import jobs, shared_tree, tuning
from jaxeda.methods.branch_and_bound.jobs import Job
from jaxeda.methods.branch_and_bound.lanes import Lanes
from jaxeda.methods.branch_and_bound.options import Options
from jaxeda.model.model import Model
from jaxeda.nlp.interior_point import SOLVED
from jaxeda.search.order import Points
from jaxeda.search.stopping import Progress, Rule

_SAME_VALUE = 2e-3  # Relaxations are solved only roughly.


class Evidence(NamedTuple):
    trials: Array
    progress: Progress
    relaxed_value: Array  # The lowest that the whole relaxation has had,
    looks_unimodal: Array  # and whether that is the only one.
    looks_convex: Array  # Until it is not, or a Hessian is indefinite, or the shared tree is given up.
    nodes: Array  # Of the shared tree.


def nothing(model: Model, lanes: int) -> Evidence:
    zero, functions = filled((), 0, np.int32), model.functions
    is_smooth = lanes > 0 and functions.relaxable and not functions.may_jump and not model.space.grid.labels
    may_close = is_smooth and (shared_tree.suits(model, lanes) or not model.space.discretes)
    return Evidence(
        zero,
        Progress(zero, zero, zero),
        filled((), np.inf),
        filled((), is_smooth, bool),
        filled((), may_close, bool),
        zero,
    )


def level_of(model: Model, best: Points, lanes: Lanes) -> Array:
    """The highest objective that is as good as the best, to within the accuracy of a local solve."""
    if not model.space.reals:
        return best.objective + 1e-6 * xp.abs(best.objective)
    share = 2e-5 if model.functions.has_kinks or model.functions.reals_may_jump else 1e-6
    return best.objective + share * xp.abs(best.objective) + 1e-9 * xp.minimum(xp.max(lanes.solve.unit), 1)


def reach(points: Points, level: Array) -> Array:
    return (points.violation == 0) & (points.objective <= level)


def with_curvature(
    model: Model, options: Options, evidence: Evidence, lanes: Lanes, best: Points, improved: Array
) -> Evidence:
    """The evidence once it has seen how the lanes' solves went."""
    (solve, job), ended = lanes, lanes.solve.has_result
    in_tree = shared_tree.members(job)
    roots = xp.where(ended & jobs.at_restart_root(job) & (solve.status == SOLVED), solve.objective, np.inf)
    lowest = stored(xp.minimum(evidence.relaxed_value, xp.min(roots)))
    margin = _SAME_VALUE * (xp.abs(lowest) + 0.01 * xp.minimum(solve.unit, 1.0))
    highest = xp.maximum(roots, xp.where(evidence.relaxed_value < np.inf, evidence.relaxed_value, lowest))
    is_below = (best.violation == 0) & (lowest < np.inf) & (best.objective < lowest - margin)
    is_unimodal = stored(evidence.looks_unimodal & ~xp.any(is_below | ((roots < np.inf) & (highest > lowest + margin))))
    is_refuted = ~is_unimodal | xp.any(solve.indefinite)
    if shared_tree.suits(model, len(ended)):
        is_refuted |= (evidence.nodes > shared_tree.most_nodes(model, options)) | shared_tree.loses_nodes(
            job, ended, best
        )
        is_refuted |= improved & ~xp.any(in_tree)
    nodes = evidence.nodes + xp.sum(ended & in_tree).astype(np.int32)
    return stored(
        evidence._replace(
            relaxed_value=lowest,
            looks_unimodal=is_unimodal,
            looks_convex=evidence.looks_convex & ~is_refuted,
            nodes=nodes,
        )
    )


def confirmations(evidence: Evidence, job: Job, ended: Array, level: Array) -> Array:
    """Further returns, from the jobs that have `ended` a whole tree at the best point, or pruned by it.

    While the relaxation has one optimum, such a tree is worth two. One that has already returned has had the first.
    """
    is_whole = ended & job.restarting & (job.nodes_left > 0) & evidence.looks_unimodal & reach(job.incumbent, level)
    return xp.concatenate([is_whole, is_whole & job.independent])


def with_trials(evidence: Evidence, trials: Array, returns: Array, improved: Array, is_flat: Array) -> Evidence:
    """`trials` marks those that have just ended, and `returns` those that have just come to the best point.

    `is_flat` says that the best point lies on a plateau.
    """
    made = 1 + xp.sum(trials).astype(np.int32)
    progress = evidence.progress.after(evidence.trials + made, improved, made, xp.sum(returns).astype(np.int32))
    return evidence._replace(
        trials=evidence.trials + made,
        progress=progress._replace(returns=progress.returns * ~is_flat),
        looks_unimodal=evidence.looks_unimodal & ~is_flat,
        looks_convex=evidence.looks_convex & ~is_flat,
    )


def _rule(model: Model, evidence: Evidence) -> Rule:
    """Across a jump, or with no reals, the optimum may be a point that hardly anything leads to."""
    doubt = tuning.TIMES_IF_DISCONTINUOUS if model.functions.reals_may_jump else 1
    wait = tuning.FRUITLESS_TRIALS + tuning.TRIALS_PER_VARIABLE * model.space.size
    returns = xp.where(evidence.looks_unimodal, tuning.RETURNS_IF_UNIMODAL, tuning.RETURNS) * doubt
    if model.space.reals:
        return Rule(wait * doubt, returns=returns)
    return Rule(wait * tuning.TIMES_WITHOUT_REALS, returns=returns, trials_per_return=tuning.TRIALS_PER_EXTRA_RETURN)


def has_converged(
    model: Model, evidence: Evidence, lanes: Lanes, best: Points, is_solved: Array, patience: Array
) -> Array:
    """`is_solved` says that the best point's reals have had their local solve."""
    rule, progress = _rule(model, evidence), evidence.progress
    is_closed = evidence.looks_convex & ~xp.any(shared_tree.members(lanes.job))
    is_closed &= evidence.trials >= patience * tuning.LEAST_TRIALS
    if model.functions.has_kinks:  # A concave kink has curvature only in a narrow band, which no solve need visit.
        is_closed &= progress.returns >= patience * tuning.RETURNS_WITH_KINKS
    has_returned = rule.has_returned(progress, patience)
    if model.space.reals:  # The first few solves may agree by chance.
        has_returned &= evidence.trials >= patience * tuning.LEAST_TRIALS_TO_RETURN
    has_waited = rule.has_waited(progress, evidence.trials, patience, best.violation)
    return has_waited | ((best.violation == 0) & is_solved & (is_closed | has_returned))
