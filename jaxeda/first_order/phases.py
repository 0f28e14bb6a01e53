"""The phases of a round. Each proposes a batch of points, as rows, and decides from their values how to go on."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.algorithms.base import State
from jaxeda.arrays import either
from jaxeda.first_order import continuation, exchanges, restarts, rounding, tuning
from jaxeda.first_order.continuation import Schedule, Stage
from jaxeda.first_order.state import (
    EXCHANGES,
    LAST_REALS,
    OVER,
    REALS,
    RELAXATION,
    Search,
    evaluations_in,
    gradient_cost,
    judged,
    scored,
)
from jaxeda.first_order.tuning import POINTS
from jaxeda.model.model import Model
from jaxeda.nlp import augmented_lagrangian
from jaxeda.operators import order
from jaxeda.operators.random import Draws


class Next(NamedTuple):
    """What L-BFGS does after a batch."""

    x: Array
    iterations: Array
    forget: Array


class Batch(NamedTuple):
    propose: Callable[[Model, State], Array]
    decide: Callable[[Model, State, Array, Array], tuple[Search, Next]]


def _next(x: Array, iterations: Array | int, forget: Array | bool) -> Next:
    return Next(x, jnp.asarray(iterations, np.int32), jnp.asarray(forget, bool))


def _entered(model: Model, search: Search, phase: Array, relaxed: Array | bool = False) -> tuple[Search, Next]:
    """At the start of `phase`, from the round's point.

    A first stage has no iteration, and only measures the slopes. Exchanges need one, for the gradient.
    """
    space, now, old = model.space, search.round, search.round.stage
    x, is_exchanging = now.point.x, phase == EXCHANGES
    free = continuation.is_real(space) | ((phase == RELAXATION) & relaxed) | is_exchanging
    multipliers = old.lagrangian.multipliers * (~is_exchanging | (space.reals > 0))
    lagrangian = old.lagrangian._replace(
        multipliers=multipliers, residual=old.lagrangian.residual + np.inf, margin=0 * old.lagrangian.margin
    )
    is_after_price = (now.phase == RELAXATION) & (phase == REALS)  # Which has raised the penalties.
    lagrangian = either(is_after_price, augmented_lagrangian.softened(lagrangian, multipliers), lagrangian)
    lower, upper = continuation.bounds(space, x, free)
    zero = jnp.zeros_like(old.price)
    stage = Stage(0 * old.number, lower, upper, lagrangian, zero, zero + np.inf, 0 * old.idle, now.schedule.smoothing)
    moves = search.exchanges._replace(joint=x[space.reals :], fruitless=0 * search.exchanges.fruitless)
    now = now._replace(phase=phase.astype(np.int32), stage=stage)
    return search._replace(round=now, exchanges=moves), _next(x, is_exchanging, True)


def _starts(model: Model, state: State) -> Array:
    """The first round's last point is x0 or the origin, so that there is an answer at once."""
    is_first = state.search.round.is_first
    x = restarts.starts(model.space, state.search.restarts, state.best.x, Draws(state.stream))[0]
    x = jnp.where(state.given & is_first, state.best.x, x)
    return x.at[-1].set(jnp.where(is_first, model.space.snap(state.best.x[:, None])[:, 0], x[-1]))


def _after_starts(model: Model, state: State, x: Array, rows: Array) -> tuple[Search, Next]:
    search, space, kind, draws = state.search, model.space, state.search.restarts.kind, Draws(state.stream, 1)
    is_first, is_sample = search.round.is_first, kind == restarts.SAMPLE
    multipliers = search.multipliers * (~is_sample | (not space.reals))
    lagrangian = augmented_lagrangian.softened(search.round.stage.lagrangian, multipliers)
    found = judged(model, lagrangian, x, rows)
    # The first round has no penalties to choose by. It shuns the origin, where symmetry may hold a descent for ever.
    if_first = jnp.where(np.arange(POINTS) == POINTS - 1, np.finfo(x.dtype).max, found.violation)
    rank = jnp.where(is_first, if_first, is_sample & (draws.uniform(POINTS) < 0.7))
    merit = jnp.where(is_first, found.objective, jnp.nan_to_num(augmented_lagrangian.value(model, lagrangian, rows)))
    start = found.take(order.first(merit, jnp.where(found.violation < np.inf, rank, np.inf)))

    u_price, u_rise, u_smoothing, u_heat, u_length = draws.uniform(5)
    slowest, fastest = tuning.SLOWEST_RISE - 1, tuning.FASTEST_RISE - 1
    schedule = Schedule(
        tuning.FIRST_PRICE * 10 ** jnp.where(is_first, 0, 2 * u_price - 1),
        jnp.where(is_first, tuning.FIRST_RISE, 1 + slowest * (fastest / slowest) ** u_rise),
        tuning.FIRST_SMOOTHING * 10 ** jnp.where(is_first, 0, 3 * u_smoothing - 2),
    )
    heat = jnp.where(kind == restarts.ANNEAL, 2 * u_heat**2, 0)
    points = min(tuning.ANNEALING_PER_DISCRETE * (space.discretes + 10), tuning.LONGEST_ANNEALING) * 10 ** (
        u_length - 0.5
    )
    free = restarts.starts(space, search.restarts, state.best.x, Draws(state.stream))[1]
    relaxes = jnp.any(free & continuation.is_ordered(space))
    now = search.round._replace(
        point=start.replaced(relaxes, order.unscored(start.x)),
        stage=search.round.stage._replace(lagrangian=lagrangian),
        schedule=schedule,
        heat=heat,
        cooling=heat * POINTS / points,
    )
    # Kicks all leave from the best point, so what one has learnt holds for the next.
    moves = search.exchanges._replace(pseudocosts=jnp.where(kind == restarts.KICK, search.exchanges.pseudocosts, 0))
    exchanges_now = (kind == restarts.ANNEAL) | (kind == restarts.KICK) | (not space.reals)
    reals_alone = (kind == restarts.REDRAW_REALS) & (draws.uniform() < tuning.REALS_ALONE) & (not space.grid.labels)
    phase = jnp.select([relaxes, exchanges_now, reals_alone], [RELAXATION, EXCHANGES, LAST_REALS], REALS)
    return _entered(model, search._replace(round=now, exchanges=moves), phase, free)


def _roundings_and_probes(model: Model, state: State) -> Array:
    """The roundings, then the point where L-BFGS has ended, and then short random moves of the free variables."""
    space, x, stage, draws = model.space, state.search.descent.x, state.search.round.stage, Draws(state.stream)
    roundings = rounding.variants(space, x, draws) if space.discretes else jnp.tile(x, (rounding.VARIANTS, 1))
    moves = 12**0.5 * (draws.uniform(POINTS - 1 - rounding.VARIANTS, len(x)) - 0.5) * (stage.lower < stage.upper)
    probes = jnp.clip(x + _probe_length(x) * continuation.scale_of(space) * moves, space.lower, space.upper)
    return jnp.concatenate([continuation.onto_bounds(space, roundings), x[None], probes])


def _probe_length(x: Array) -> float:
    return float(np.finfo(x.dtype).eps) ** (1 / 3)


def _after_stage(model: Model, state: State, x: Array, rows: Array) -> tuple[Search, Next]:
    search, space, own = state.search, model.space, rounding.VARIANTS
    now, stage, descent = search.round, search.round.stage, search.descent
    is_relaxed, has_run, can_relax = now.phase == RELAXATION, stage.number > 0, space.discretes > space.grid.labels
    # A higher penalty would only slow a minimisation that has not converged.
    leeway = jnp.where(descent.has_converged | (stage.number % 4 == 0), is_relaxed * tuning.LEEWAY, np.inf)
    lagrangian = augmented_lagrangian.updated(model, stage.lagrangian, descent.rows, leeway)
    lagrangian = augmented_lagrangian.rescaled(
        either(has_run, lagrangian, stage.lagrangian),
        (rows[own + 1 :] - rows[own]) / _probe_length(x),
        jnp.sum(stage.lower < stage.upper),
        afresh=~has_run
        & (now.is_first | (now.to_beat.violation == np.inf))
        & (now.phase == (RELAXATION if can_relax else REALS)),
    )
    # Kinks are sharpened once their rounding hides more than the minimisation still gains.
    is_ripe = descent.has_converged | (descent.gained <= 0.1 * jnp.abs(rows[own, 0] - descent.rows[0]))
    is_ripe |= ~has_run | (stage.number % 4 == 0)
    sharper = stage.smoothing * jnp.where(is_relaxed | ~is_ripe, tuning.SHARPENING_IF_RELAXED, tuning.SHARPENING)
    after = stage._replace(
        number=stage.number + 1, lagrangian=lagrangian, smoothing=jnp.maximum(sharper, tuning.LEAST_SMOOTHING)
    )

    found = judged(model, lagrangian, x[: own + 1], rows[: own + 1])
    merit = jnp.nan_to_num(augmented_lagrangian.value(model, lagrangian, rows[:own]))
    point = found.take(order.first(merit, (found.violation[:own] == np.inf).astype(merit.dtype)))
    point = either(is_relaxed | (point.violation < np.inf), point, found.take(own))  # type: ignore[arg-type]
    # An earlier rounding stays only if it is better on both counts, since exchanges can mend a small breach.
    stays = is_relaxed & (now.point.violation <= point.violation) & (now.point.objective < point.objective)

    # When the search is about to be cut off, the round hurries to a feasible point.
    iterations_left = (state.budget - state.evaluations) / gradient_cost(model)
    is_feasible = scored(model, x, rows, augmented_lagrangian.tolerances(model)).violation[own] == 0
    haste = jnp.clip(tuning.STAGES_OF_A_ROUND * tuning.STAGE_ITERATIONS / iterations_left, 1, tuning.MOST_HASTE)
    outcome = _with_reals_judged(model, search, _with_margin(after, is_feasible, haste > 1), rows[own])
    iterations = jnp.minimum(tuning.REAL_ITERATIONS * (1 + stage.number // 3), tuning.MOST_REAL_ITERATIONS)
    if can_relax:
        priced = continuation.with_higher_price(space, after, descent, now.schedule, haste, Draws(state.stream, 1))
        outcome = either(is_relaxed, priced, outcome)
        iterations = jnp.where(is_relaxed, tuning.STAGE_ITERATIONS, iterations)
    most = max(
        int(evaluations_in(tuning.SECONDS_A_STAGE, model) / gradient_cost(model)), tuning.LEAST_ITERATIONS_A_STAGE
    )

    most_now = jnp.clip(
        iterations_left / jnp.where(is_relaxed, tuning.STAGES_OF_A_ROUND, tuning.STAGES_FOR_REALS),
        tuning.LEAST_ITERATIONS_A_STAGE,
        most,
    )

    search = search._replace(round=now._replace(stage=outcome[0], point=point.replaced(stays, now.point)))
    is_last = (now.phase == LAST_REALS) | (not space.discretes)
    phase = jnp.where(is_last, OVER, jnp.where(is_relaxed & (space.reals > 0), REALS, EXCHANGES))
    return either(
        outcome[1], _entered(model, search, phase), (search, _next(descent.x, jnp.minimum(iterations, most_now), False))
    )


def _with_margin(stage: Stage, is_feasible: Array, is_hurried: Array) -> Stage:
    """Penalties reach an inequality from outside. If that takes too long they aim inside it, and then ever closer."""
    old, residual = stage.lagrangian.margin, stage.lagrangian.residual
    is_wanted = (is_hurried | (stage.number > tuning.STAGES_FOR_REALS)) & (old == 0) & (residual < np.inf)
    margin = jnp.where(is_feasible, 0.1 * old, jnp.where(is_wanted, jnp.minimum(residual, tuning.LEEWAY), old))
    return stage._replace(lagrangian=stage.lagrangian._replace(margin=margin))


def _with_reals_judged(model: Model, search: Search, after: Stage, rows: Array) -> tuple[Stage, Array]:
    """The next stage of solving for the reals, and whether there is no need of one.

    They need only be solved roughly if exchanges follow, or if the best point is clearly out of reach.
    """
    now, descent, residual = search.round, search.descent, after.lagrangian.residual
    idle = jnp.where((residual > 0.9 * now.stage.lagrangian.residual) & (residual > 0), now.stage.idle + 1, 0)
    to_gain = descent.gained + jnp.abs(rows[0] - descent.rows[0])  # With what the smoothing and the margin cost.
    to_gain += now.stage.lagrangian.margin * (
        jnp.abs(after.lagrangian.multipliers[: model.inequalities]) @ after.lagrangian.slopes[: model.inequalities]
    )
    size = jnp.abs(rows[0]) + 1e-6 * after.lagrangian.unit
    is_rough = ((to_gain <= tuning.ROUGH_GAIN * size) & (residual <= 1e-3)) | (after.number > tuning.MOST_ROUGH_STAGES)
    is_exact = (to_gain <= max(tuning.EXACT_GAIN, 10 * np.finfo(rows.dtype).eps) * size) & (residual == 0)
    at_best = descent.value - jnp.where(descent.has_converged, 1, 10) * to_gain
    is_hopeless = (now.to_beat.violation == 0) & (at_best > now.to_beat.objective - 1e-7 * size) & (after.number > 2)
    is_stuck = (idle >= tuning.STAGES_WITHOUT_PROGRESS) | (after.number > tuning.MOST_REAL_STAGES)
    is_over = is_exact | is_hopeless | is_stuck | (descent.value == np.inf)
    is_over |= is_rough & (now.phase == REALS) & (model.space.discretes > 0)
    return after._replace(idle=idle), is_over & (after.number > 1)


def _neighbours(model: Model, search: Search) -> exchanges.Neighbours:
    return exchanges.neighbours(model.space, search.round.point.x, search.descent.gradient, search.exchanges)


def _exchanged(model: Model, state: State) -> Array:
    search, now = state.search, state.search.round
    near = _neighbours(model, search)
    return exchanges.candidates(model, now.point.x, near, search.exchanges, now.stage.lagrangian, Draws(state.stream))


def _after_exchanges(model: Model, state: State, x: Array, rows: Array) -> tuple[Search, Next]:
    """It moves to the best candidate if that is better, or by the Metropolis rule while there is heat.

    A kick takes the candidate of least merit whatever it is worth, and leaves the rest to the reals.
    """
    search, space, r = state.search, model.space, model.space.reals
    now, moves, here = search.round, search.exchanges, search.round.point
    found, is_moved = judged(model, now.stage.lagrangian, x, rows), jnp.any(x != here.x, axis=1)
    changes, is_fair = found.objective - here.objective, is_moved & (found.violation == 0) & (here.violation == 0)
    if_broken = jnp.where(here.violation == 0, jnp.maximum(changes, 3 * moves.uphill), np.nan)
    lessons = exchanges.lessons(
        here.x[r:], _neighbours(model, search), x[:, r:], jnp.where(is_fair, changes, if_broken)
    )

    is_kick, merit = (
        search.restarts.kind == restarts.KICK,
        augmented_lagrangian.value(model, now.stage.lagrangian, rows),
    )
    rank = jnp.where(is_moved & (found.violation < np.inf), found.violation * ~is_kick, np.inf)
    chosen = order.first(jnp.where(is_kick, jnp.nan_to_num(merit), found.objective), rank)
    to_beat = here._replace(objective=here.objective - 8 * np.finfo(x.dtype).eps * jnp.abs(here.objective))
    is_better, loss = is_moved & order.better(found, to_beat), jnp.where(is_fair, changes, np.inf)[chosen]
    allowed = -jnp.log1p(-Draws(state.stream, 1).uniform()) * now.heat * moves.uphill
    accepted = is_better[chosen] | (loss <= allowed) | is_kick
    point = here.replaced(accepted, found.take(chosen))

    pseudocosts = moves.pseudocosts + lessons
    moves = exchanges.Exchanges(
        jnp.where(point.x[r:] != here.x[r:], jnp.max(pseudocosts, axis=0), pseudocosts),  # The way back curves alike.
        exchanges.jointly(here.x[r:], point.x[r:], x[:, r:], is_better),
        jnp.where(is_better[chosen] | (now.heat > 0), 0, moves.fruitless + POINTS),
        restarts.towards_median(moves.uphill, loss, 1.05),
    )
    now = now._replace(point=point, heat=jnp.maximum(now.heat - now.cooling, 0))
    search = search._replace(round=now, exchanges=moves)
    most = int(np.clip(tuning.FRUITLESS_PER_DISCRETE * space.discretes, tuning.LEAST_FRUITLESS, tuning.MOST_FRUITLESS))
    most += tuning.FRUITLESS_PER_LABEL * space.grid.labels
    ended = _entered(model, search, jnp.asarray(LAST_REALS if r else OVER))
    again = _next(point.x, accepted & (space.grid.labels < space.discretes), True)
    return either((moves.fruitless >= most) | is_kick, ended, (search, again))


OF_STARTS = Batch(_starts, _after_starts)
OF_A_STAGE = Batch(_roundings_and_probes, _after_stage)
OF_EXCHANGES = Batch(_exchanged, _after_exchanges)
