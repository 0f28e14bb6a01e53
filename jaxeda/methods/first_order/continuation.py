"""From a relaxed optimum to whole values, in stages: each is a minimisation, with a higher price on fractions.

In a stage that has a price, each discrete variable stays between two neighbouring values, where the price is a smooth
concave parabola. A stage with no discrete variable free solves for the reals.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.core.arrays import filled
from jaxeda.core.random import Draws
from jaxeda.methods.first_order import tuning
from jaxeda.methods.first_order.options import Options
from jaxeda.model.model import Model
from jaxeda.model.space import Space
from jaxeda.nlp import augmented_lagrangian, lbfgs
from jaxeda.nlp.augmented_lagrangian import Lagrangian
from jaxeda.nlp.first_order import INSIDE, is_open, merit, scale_of

_LOOSE_SPAN = 1e3


class Stage(NamedTuple):
    """The problem that L-BFGS is solving."""

    number: Array
    lower: Array
    upper: Array
    lagrangian: Lagrangian
    price: Array  # A value halfway between two neighbours costs a quarter of this.
    fractions: Array  # Their sum, before this stage.
    idle: Array  # Stages in a row that have made no progress.
    smoothing: Array


class Schedule(NamedTuple):
    first_price: Array  # As a share of the objective's slope.
    rise: Array  # In each stage.
    smoothing: Array  # The first width over which kinks are rounded off.


def first_stage(model: Model) -> Stage:
    zero, number, vector = filled((), 0, np.int32), filled(()), filled(model.space.size)
    return Stage(zero, vector, vector, augmented_lagrangian.first(model), number, number, zero, number)


def has_loose_bounds(space: Space) -> Array:
    """The variables whose bounds may say little of their scale."""
    return is_open(space) | (space.high - space.low > _LOOSE_SPAN)


def is_real(space: Space) -> Array:
    return jnp.arange(space.size) < space.reals


def is_ordered(space: Space) -> Array:
    """The discrete variables that may be relaxed."""
    return jnp.concatenate([np.zeros(space.reals, bool), ~space.grid.unordered])


def onto_bounds(space: Space, x: Array) -> Array:
    """With the variables that a descent has kept just inside a bound put on it."""
    near = 10 * INSIDE * scale_of(space)
    return jnp.where(x <= space.lower + near, space.lower, jnp.where(x >= space.upper - near, space.upper, x))


def function(model: Model, stage: Stage) -> lbfgs.Function:
    """What the stage minimises. The gradient comes with the model's rows."""
    r = model.space.reals
    lower, upper = stage.lower[r:], stage.upper[r:]
    prices = jnp.where((upper > lower) & (stage.price > 0), stage.price / (upper - lower) ** 2, 0)

    def with_gradient(x: Array) -> tuple[Array, Array, Array]:
        value, gradient, rows = merit(model, stage.lagrangian, stage.smoothing)(x)
        below, above = (jnp.where(prices > 0, gap, 0) for gap in (x[r:] - lower, upper - x[r:]))
        return value + prices @ (below * above), gradient + jnp.pad(prices * (above - below), (r, 0)), rows

    return with_gradient


def with_higher_price(
    space: Space, options: Options, stage: Stage, descent: lbfgs.Descent, schedule: Schedule, haste: Array, draws: Draws
) -> tuple[Stage, Array]:
    """The next stage of a continuation, and whether there is no need of one."""
    r, lagrangian = space.reals, stage.lagrangian
    at = space.grid.position(descent.x[r:])
    distances = jnp.abs(at - jnp.round(at))
    fractions = jnp.sum(distances)
    is_whole = fractions < 0.1
    idle = jnp.where((stage.price > 0) & ((fractions > 0.98 * stage.fractions) | is_whole), stage.idle + 1, 0)
    steps = jnp.sum(jnp.where(is_ordered(space)[r:], space.grid.count - 1, 0)) / (space.discretes - space.grid.labels)
    unit = lagrangian.unit / jnp.clip(steps, 1, 1e3)  # About what one step does to the objective.
    # The price rises faster for as long as it has no effect, and waits while only the constraints are left to meet.
    rise = jnp.where(is_whole, 1, jnp.minimum(schedule.rise ** (haste + idle), tuning.FASTEST_RISE**2))
    is_relaxed = (lagrangian.residual <= 4 * tuning.LEEWAY) & (
        descent.gained <= tuning.RELAXED_GAIN * jnp.abs(descent.value)
    )
    is_relaxed = (stage.number > 2) & (is_relaxed | (stage.number * haste > tuning.MOST_STAGES_UNPRICED))
    price = jnp.where(stage.price > 0, stage.price * rise, schedule.first_price * unit * is_relaxed)

    lower, upper = _neighbouring_values(space, stage, descent, price > 0)
    # A fraction that a high price cannot remove is held by a constraint, so only its further value can be feasible.
    keys = jnp.where((distances > 0.01) & (idle > 0) & (price > options.high_price * unit), draws.uniform(len(at)), 2)
    is_forced = keys <= jnp.clip(jnp.min(keys), tuning.FORCED_SHARE, 1)
    further = jnp.where(at > jnp.round(at), upper, lower)
    lower, upper = (
        jnp.concatenate([old[:r], jnp.where(is_forced, further, new)])
        for old, new in ((stage.lower, lower), (stage.upper, upper))
    )
    lagrangian = lagrangian._replace(
        weights=jnp.maximum(lagrangian.weights, tuning.STIFFNESS * price / lagrangian.unit)
    )
    is_met = (lagrangian.residual <= tuning.LEEWAY) | (idle >= tuning.STAGES_TO_MEET)
    is_over = (price > 0) & ((is_whole & is_met) | (idle >= tuning.IDLE_STAGES) | (stage.number >= tuning.MOST_STAGES))
    return Stage(stage.number, lower, upper, lagrangian, price, fractions, idle, stage.smoothing), is_over


def _neighbouring_values(space: Space, stage: Stage, descent: lbfgs.Descent, is_priced: Array) -> tuple[Array, Array]:
    """The discrete variables' next bounds. One that has reached a value goes on past it, if its own slope says so."""
    r = space.reals
    x, lower, upper = descent.x[r:], stage.lower[r:], stage.upper[r:]
    priced = jnp.where(stage.price > 0, stage.price * (lower + upper - 2 * x) / (upper - lower) ** 2, 0)
    at = jnp.floor(space.grid.position(x) - 1e-6 * jnp.sign(descent.gradient[r:] - priced))
    ends = jnp.round(space.grid.position(jnp.stack([space.lower[r:], space.upper[r:]], axis=1)))
    pair = space.grid.value(jnp.clip(at, ends[:, 0], ends[:, 1] - 1)[:, None] + np.arange(2))
    is_moved = is_priced & (lower < upper)
    return jnp.where(is_moved, pair[:, 0], lower), jnp.where(is_moved, pair[:, 1], upper)
