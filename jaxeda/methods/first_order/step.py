"""One step of the first-order method: some iterations of L-BFGS and, where those end, a batch of points.

The search goes in rounds, and a round in phases. It chooses a start, relaxes the discrete variables and drives them
to whole values, solves for the reals, tries exchanges, and solves for the reals again. The phases share one copy of the
model's gradient and one of its values, which keeps the program quick to compile.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda.core import random
from jaxeda.core.arrays import either, short_loop
from jaxeda.methods.first_order import continuation, phases, recovery, restarts, tuning
from jaxeda.methods.first_order.options import Options
from jaxeda.methods.first_order.state import (
    EXCHANGES,
    OVER,
    RELAXATION,
    START,
    Search,
    evaluations_in,
    scored,
)
from jaxeda.methods.first_order.tuning import POINTS
from jaxeda.model.model import Model
from jaxeda.nlp import augmented_lagrangian, elastic, first_order, lbfgs
from jaxeda.nlp.augmented_lagrangian import Lagrangian
from jaxeda.search import order
from jaxeda.search.base import State, runs_away
from jaxeda.search.order import Points, best_of
from jaxeda.search.stopping import Progress, Rule

LEAST_COST = 2 * POINTS  # Of a step that is not the last. Each keeps room for the batch that must end the search.
_RULE = Rule(0, times_as_long=1, returns=tuning.RETURNS, trials_per_return=16)


class Limits(NamedTuple):
    """As in `FirstOrder`."""

    patience: Any
    least_wait: Any
    horizon: Any


def take_step(model: Model, state: State, options: Options, limits: Limits) -> State:
    others = state.evaluations - state.search.work
    own = state._replace(evaluations=state.search.work, budget=state.budget - others)
    after = _stepped(model, own, options, limits._replace(horizon=limits.horizon - others))
    search = after.search._replace(work=after.evaluations)
    return after._replace(evaluations=after.evaluations + others, budget=state.budget, search=search)


def _stepped(model: Model, state: State, options: Options, limits: Limits) -> State:
    descent, evaluations = _descended(model, state)
    is_last = evaluations + LEAST_COST + first_order.cost_per_iteration(model) > state.budget

    def with_pairs(state: State, descent: lbfgs.Descent, pairs: Any) -> State:
        descent = descent._replace(curvature=descent.curvature._replace(pairs=pairs))
        return state._replace(search=state.search._replace(descent=descent))

    before = with_pairs(state._replace(evaluations=evaluations), descent, None)  # A branch would copy them.
    is_due = ~(state.search.descent if model.functions.calls_host else descent).is_running  # See `recovery`.
    has_batch = ~state.done & (is_due | is_last)
    after = lax.cond(has_batch, lambda: _after_batch(model, before, options, limits), lambda: before)
    stretch = lbfgs.better_stretch(descent, has_batch & continuation.has_loose_bounds(model.space))
    after = with_pairs(after, lbfgs.stretched(after.search.descent, stretch), descent.curvature.pairs)
    return after._replace(generation=state.generation + ~state.done, done=after.done | is_last)


def _descended(model: Model, state: State) -> tuple[lbfgs.Descent, Array]:
    """After some iterations, with the count of evaluations."""
    stage, cost = state.search.round.stage, first_order.cost_per_iteration(model)
    function = continuation.function(model, stage)
    box = lbfgs.Box(stage.lower, stage.upper, first_order.scale_of(model.space))
    tolerance = jnp.where(state.search.round.phase == RELAXATION, tuning.STAGE_TOLERANCE, tuning.REAL_TOLERANCE)
    most = int(np.clip(evaluations_in(tuning.SECONDS_A_STEP, model) / cost, 1, tuning.MOST_ITERATIONS_A_STEP))
    most = 1 if model.functions.calls_host else most
    end = jnp.where(state.done, 0, jnp.minimum(state.evaluations + most * cost, state.budget - POINTS))
    return short_loop(
        most,
        lambda carry: carry[0].is_running & (carry[1] + cost <= end),
        lambda carry: (lbfgs.iterate(function, box, carry[0], tolerance), carry[1] + cost),
        (state.search.descent, state.evaluations),
        on_an_accelerator=min(most, tuning.ITERATIONS_ON_AN_ACCELERATOR),
    )


def _after_batch(model: Model, state: State, options: Options, limits: Limits) -> State:
    search, space, now = state.search, model.space, state.search.round
    batches = [phases.OF_STARTS, phases.OF_A_STAGE] + [phases.OF_EXCHANGES] * (space.discretes > 0)
    which = jnp.where(now.phase == START, 0, jnp.where(now.phase == EXCHANGES, 2, 1))
    x = lax.switch(which, [functools.partial(batch.propose, model, options, state) for batch in batches])
    rows = recovery.rows_of(model, state, x) if model.functions.calls_host else model.rows(x.T).T
    found = _charged(model, now.stage.lagrangian, x, rows)
    is_whole = jnp.all(space.snap(x.T) == x.T, axis=0)
    best = best_of(state.best, found.replaced(~is_whole, order.unscored(found.x)))

    lagrangian = now.stage.lagrangian
    is_unpriced = (now.phase == RELAXATION) & (now.stage.price == 0) & (now.stage.number > 0)
    is_telling = order.better(best, state.best) & (best.violation == 0)
    is_telling = is_telling if space.reals else is_unpriced & (lagrangian.residual < 0.1)
    search = search._replace(
        errors=0 * search.errors,
        relaxed=jnp.where(is_unpriced, search.descent.value, search.relaxed),
        multipliers=jnp.where(is_telling, lagrangian.multipliers, search.multipliers),
    )
    state = state._replace(best=best, evaluations=state.evaluations + POINTS, search=search)

    paced = state._replace(budget=jnp.clip(limits.horizon, state.evaluations + 1, state.budget))
    search, following = lax.switch(
        which, [functools.partial(batch.decide, model, options, paced, x, rows) for batch in batches]
    )
    state = state._replace(search=search._replace(descent=lbfgs.restarted(search.descent, *following)))
    state = either(search.round.phase == OVER, _after_round(model, state, options, limits), state)
    settled = (best.violation == 0) & (not model.functions.has_objective)
    return state._replace(
        done=state.done | settled | state.has_reached_target | runs_away(best, space),
        bound=jnp.where(settled, best.objective, state.bound),
        stream=random.advance(state.stream),
    )


def _charged(model: Model, lagrangian: Lagrangian, x: Array, rows: Array) -> Points:
    """A narrow tolerance is room for rounding, so a point that spends it pays more than it gains by that."""
    tolerances = augmented_lagrangian.tolerances(model)
    found = scored(model, x, rows, tolerances)
    spent = jnp.abs(augmented_lagrangian.breaches(model, rows[:, 1:])) * (tolerances <= elastic.NARROW)
    charge = 2 * (model.space.reals > 0) * spent @ jnp.abs(lagrangian.multipliers)
    return found._replace(objective=found.objective + jnp.where(found.violation == 0, charge, 0))


def _after_round(model: Model, state: State, options: Options, limits: Limits) -> State:
    search: Search = state.search
    now, best = search.round, state.best._replace(x=search.round.to_beat.x)
    work, draws = state.evaluations - now.began_at, random.Draws(state.stream, 2)
    chosen = restarts.after_round(
        model.space, options, search.restarts, now.point, state.best, now.to_beat, work, draws
    )

    is_sample = search.restarts.kind == restarts.SAMPLE
    as_good = best.objective + tuning.NOTABLE_GAIN * jnp.abs(best.objective) + 1e-12 * now.stage.lagrangian.unit
    is_back = is_sample & (best.violation == 0) & (now.point.violation == 0) & (now.point.objective <= as_good)
    improved = order.clearly_better(best._replace(objective=as_good), search.milestone)
    progress = search.progress.after(state.evaluations, improved, is_sample, is_back & (search.restarts.trust == 0))
    # While samples come back, blind ones follow at once, since a few of those end the search.
    is_testing = is_back & (progress.trials > 0) & ~_RULE.has_returned(progress, limits.patience)
    chosen = chosen._replace(kind=jnp.where(is_testing, restarts.SAMPLE, chosen.kind), trust=chosen.trust * ~is_testing)
    now = now._replace(phase=0 * now.phase + START, began_at=state.evaluations, to_beat=best)
    done = _has_converged(model, state, progress, limits)
    search = search._replace(
        round=now, restarts=chosen, progress=progress, milestone=search.milestone.replaced(improved, best)
    )
    return state._replace(search=search, restarts=state.restarts + 1, done=done)


def _has_converged(model: Model, state: State, progress: Progress, limits: Limits) -> Array:
    """A trial is a round from a sampled start. Without returns it waits for some of those, or else for very long."""
    work, second, patience = state.evaluations, evaluations_in(1, model), limits.patience
    sampling = _RULE._replace(wait=limits.least_wait * second, least_trials=patience * tuning.FRUITLESS_SAMPLES)
    has_waited = sampling.has_waited(progress, work, patience)
    has_waited |= _RULE._replace(wait=tuning.LONGEST_WAIT * second).has_waited(progress, work, patience)
    # Starts that pass through one relaxed optimum may all round it alike, which says little if the rounding loses much.
    space, objective = model.space, state.best.objective
    is_tight = jnp.abs(state.search.relaxed - objective) <= 10 * tuning.NOTABLE_GAIN * jnp.abs(objective)
    is_trusted = (is_tight & (not space.grid.labels)) | (not space.discretes)
    is_trusted |= work - progress.improved_at >= patience * limits.least_wait / 2 * second
    return has_waited | (_RULE.has_returned(progress, patience) & is_trusted)
