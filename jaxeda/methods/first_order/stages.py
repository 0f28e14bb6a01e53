"""What follows a stage: new multipliers and penalties, a higher price or sharper kinks, or the end of the phase."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.core.arrays import either
from jaxeda.core.random import Draws
from jaxeda.methods.first_order import continuation, tuning
from jaxeda.methods.first_order.continuation import Stage
from jaxeda.methods.first_order.options import Options
from jaxeda.methods.first_order.state import REALS, RELAXATION, Search, evaluations_in
from jaxeda.model.model import Model
from jaxeda.nlp import augmented_lagrangian, first_order
from jaxeda.nlp.augmented_lagrangian import Lagrangian
from jaxeda.search.base import State


def probe_length(x: Array) -> float:
    """Of the random moves that measure the slopes, as a share of the variables' scale."""
    return float(np.finfo(x.dtype).eps) ** (1 / 3)


def following(model: Model, options: Options, state: State, rows: Array, probed: Array) -> tuple[Stage, Array, Array]:
    """The next stage, its iterations, and whether there is no need of it.

    `rows` are the model's own where L-BFGS has ended, and `probed` has those of the probes around that point.
    """
    search, space = state.search, model.space
    now, stage, descent, is_relaxed = search.round, search.round.stage, search.descent, search.round.phase == RELAXATION
    # Kinks are sharpened once their rounding hides more than the minimisation still gains.
    is_ripe = (
        descent.has_converged | (descent.gained <= 0.1 * jnp.abs(rows[0] - descent.rows[0])) | (stage.number % 4 == 0)
    )
    sharper = stage.smoothing * jnp.where(is_relaxed | ~is_ripe, tuning.SHARPENING_IF_RELAXED, tuning.SHARPENING)
    after = stage._replace(
        number=stage.number + 1,
        lagrangian=_next_lagrangian(model, search, (probed - rows) / probe_length(rows)),
        smoothing=jnp.maximum(sharper, tuning.LEAST_SMOOTHING),
    )

    # When the search is about to be cut off, the round hurries to a feasible point.
    left = (state.budget - state.evaluations) / first_order.cost_per_iteration(model)
    haste = jnp.clip(tuning.STAGES_OF_A_ROUND * tuning.STAGE_ITERATIONS / left, 1, tuning.MOST_HASTE)
    is_feasible = jnp.all(
        jnp.abs(augmented_lagrangian.breaches(model, rows[1:])) <= augmented_lagrangian.tolerances(model)
    )
    outcome = _with_reals_judged(model, search, _with_margin(after, is_feasible, haste > 1), rows)
    wanted = jnp.minimum(tuning.REAL_ITERATIONS * (1 + stage.number // 3), tuning.MOST_REAL_ITERATIONS)
    if space.discretes > space.grid.labels:
        priced = continuation.with_higher_price(
            space, options, after, descent, now.schedule, haste, Draws(state.stream, 1)
        )
        outcome, wanted = either(is_relaxed, priced, outcome), jnp.where(is_relaxed, tuning.STAGE_ITERATIONS, wanted)
    share = left / jnp.where(is_relaxed, tuning.STAGES_OF_A_ROUND, tuning.STAGES_FOR_REALS)
    affordable = jnp.minimum(
        share, evaluations_in(tuning.SECONDS_A_STAGE, model) / first_order.cost_per_iteration(model)
    )
    return outcome[0], jnp.clip(affordable, tuning.LEAST_ITERATIONS_A_STAGE, wanted), outcome[1]


def _next_lagrangian(model: Model, search: Search, differences: Array) -> Lagrangian:
    now, stage, descent, space = search.round, search.round.stage, search.descent, model.space
    # A higher penalty would only slow a minimisation that has not converged.
    may_rise = descent.has_converged | (stage.number % 4 == 0)
    leeway = jnp.where(may_rise, (now.phase == RELAXATION) * tuning.LEEWAY, np.inf)
    updated = augmented_lagrangian.updated(model, stage.lagrangian, descent.rows, leeway)
    # The objective's unit is taken where the search first has finite values, with all variables free.
    is_first_phase = now.phase == (RELAXATION if space.discretes > space.grid.labels else REALS)
    is_at_start = (stage.number == 0) & is_first_phase
    return augmented_lagrangian.rescaled(
        either(stage.number > 0, updated, stage.lagrangian),
        differences,
        jnp.sum(stage.lower < stage.upper),
        afresh=is_at_start & (now.to_beat.violation == np.inf),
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
