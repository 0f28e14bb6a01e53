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

from jaxeda.algorithms.base import State, runs_away
from jaxeda.algorithms.population import best_of
from jaxeda.arrays import either, short_loop
from jaxeda.first_order import continuation, phases, recovery, restarts, tuning
from jaxeda.first_order.state import (
    EXCHANGES,
    OVER,
    RELAXATION,
    START,
    Progress,
    Search,
    evaluations_in,
    gradient_cost,
    scored,
)
from jaxeda.first_order.tuning import POINTS
from jaxeda.model.model import Model
from jaxeda.nlp import augmented_lagrangian, elastic, lbfgs
from jaxeda.nlp.augmented_lagrangian import Lagrangian
from jaxeda.operators import order, random
from jaxeda.operators.order import Points

LEAST_COST = 2 * POINTS  # Of a step that is not the last. Each keeps room for the batch that must end the search.


class Options(NamedTuple):
    patience: Any
    least_wait: Any  # In estimated seconds.
    horizon: Any  # About the count of evaluations at which a time limit will end the search.


def take_step(model: Model, state: State, options: Options) -> State:
    descent, evaluations = _descended(model, state)
    is_last = evaluations + LEAST_COST + gradient_cost(model) > state.budget

    def with_pairs(state: State, descent: lbfgs.Descent, pairs: Any) -> State:
        descent = descent._replace(curvature=descent.curvature._replace(pairs=pairs))
        return state._replace(search=state.search._replace(descent=descent))

    before = with_pairs(state._replace(evaluations=evaluations), descent, None)  # A branch would copy them.
    is_due = ~(state.search.descent if model.functions.calls_host else descent).is_running  # See `recovery`.
    has_batch = ~state.done & (is_due | is_last)
    after = lax.cond(has_batch, lambda: _after_batch(model, before, options), lambda: before)
    stretch = lbfgs.better_stretch(descent, has_batch & continuation.has_loose_bounds(model.space))
    after = with_pairs(after, lbfgs.stretched(after.search.descent, stretch), descent.curvature.pairs)
    return after._replace(generation=state.generation + ~state.done, done=after.done | is_last)


def _descended(model: Model, state: State) -> tuple[lbfgs.Descent, Array]:
    """After some iterations, with the count of evaluations."""
    stage, cost = state.search.round.stage, gradient_cost(model)
    function = continuation.function(model, stage)
    box = lbfgs.Box(stage.lower, stage.upper, continuation.scale_of(model.space))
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


def _after_batch(model: Model, state: State, options: Options) -> State:
    search, space, now = state.search, model.space, state.search.round
    batches = [phases.OF_STARTS, phases.OF_A_STAGE] + [phases.OF_EXCHANGES] * (space.discretes > 0)
    which = jnp.where(now.phase == START, 0, jnp.where(now.phase == EXCHANGES, 2, 1))
    x = lax.switch(which, [functools.partial(batch.propose, model, state) for batch in batches])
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

    paced = state._replace(budget=jnp.clip(options.horizon, state.evaluations + 1, state.budget))
    search, following = lax.switch(which, [functools.partial(batch.decide, model, paced, x, rows) for batch in batches])
    state = state._replace(search=search._replace(descent=lbfgs.restarted(search.descent, *following)))
    state = either(search.round.phase == OVER, _after_round(model, state, options), state)
    settled = (best.violation == 0) & (not model.functions.has_objective)
    return state._replace(
        done=state.done | settled | state.is_enough | runs_away(best, space),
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


def _after_round(model: Model, state: State, options: Options) -> State:
    search: Search = state.search
    now, best = search.round, state.best._replace(x=search.round.to_beat.x)
    work, draws = state.evaluations - now.began_at, random.Draws(state.stream, 2)
    chosen = restarts.after_round(model.space, search.restarts, now.point, state.best, now.to_beat, work, draws)

    progress, is_sample = search.progress, search.restarts.kind == restarts.SAMPLE
    as_good = best.objective + tuning.NOTABLE_GAIN * jnp.abs(best.objective) + 1e-12 * now.stage.lagrangian.unit
    is_back = is_sample & (best.violation == 0) & (now.point.violation == 0) & (now.point.objective <= as_good)
    progress = either(
        order.clearly_better(best._replace(objective=as_good), progress.milestone),
        Progress(best, state.evaluations, 0 * progress.samples, 0 * progress.returns),
        progress._replace(
            samples=progress.samples + is_sample, returns=progress.returns + (is_back & (search.restarts.trust == 0))
        ),
    )
    # While samples come back, blind ones follow at once, since a few of those end the search.
    is_testing = is_back & (progress.samples > 0) & ~_has_returned(progress, options)
    chosen = chosen._replace(kind=jnp.where(is_testing, restarts.SAMPLE, chosen.kind), trust=chosen.trust * ~is_testing)
    now = now._replace(phase=0 * now.phase + START, began_at=state.evaluations, to_beat=best)
    done = _is_convinced(model, state, progress, options) | (search.restarts.kind == restarts.POLISH)
    search = search._replace(round=now, restarts=chosen, progress=progress)
    return state._replace(search=search, restarts=state.restarts + 1, done=done)


def _is_convinced(model: Model, state: State, progress: Progress, options: Options) -> Array:
    """Without returns, it waits as long as the last notable gain took to find, and for some sampled starts."""
    waited = (state.evaluations - progress.evaluations) / options.patience
    seconds = waited / evaluations_in(1, model)
    has_sampled = (progress.samples >= options.patience * tuning.FRUITLESS_SAMPLES) & (seconds >= options.least_wait)
    has_waited = (waited >= progress.evaluations) & (has_sampled | (seconds >= tuning.LONGEST_WAIT))
    # Starts that pass through one relaxed optimum may all round it alike, which says little if the rounding loses much.
    space, objective = model.space, state.best.objective
    is_tight = jnp.abs(state.search.relaxed - objective) <= 10 * tuning.NOTABLE_GAIN * jnp.abs(objective)
    is_trusted = (is_tight & (not space.grid.labels)) | (not space.discretes) | (seconds >= options.least_wait / 2)
    return has_waited | (_has_returned(progress, options) & is_trusted)


def _has_returned(progress: Progress, options: Options) -> Array:
    """Among many starts, a few may come back to a point that is not the best."""
    return jnp.asarray(progress.returns >= options.patience * (tuning.RETURNS + progress.samples / 16))
