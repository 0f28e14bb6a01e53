"""The first-order method's own state, and how it compares points."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.core.arrays import filled
from jaxeda.methods.first_order import continuation, exchanges, restarts
from jaxeda.model.feasibility import violation_of
from jaxeda.model.model import Model
from jaxeda.nlp import augmented_lagrangian, lbfgs
from jaxeda.nlp.augmented_lagrangian import Lagrangian
from jaxeda.search import order
from jaxeda.search.order import Points
from jaxeda.search.stopping import Progress

START, RELAXATION, REALS, EXCHANGES, LAST_REALS, OVER = range(6)


class Round(NamedTuple):
    phase: Array
    stage: continuation.Stage
    point: Points  # The whole point that it has reached, as `judged`.
    schedule: continuation.Schedule
    heat: Array  # Exchanges go uphill by about this many times `Exchanges.uphill`,
    cooling: Array  # which falls by this much in each batch.
    began_at: Array  # In evaluations.
    to_beat: Points  # The best point then, without its x.

    @property
    def is_first(self) -> Array:
        return self.began_at == 0


class Search(NamedTuple):
    descent: lbfgs.Descent
    round: Round
    exchanges: exchanges.Exchanges
    restarts: restarts.Restarts
    milestone: Points  # The best point at the last notable gain, without its x.
    progress: Progress
    work: Array  # Its own evaluations, without those of a method that takes turns with it.
    errors: Array  # That a callback has raised, in a row, in the present batch.
    relaxed: Array  # The value of the last relaxation that had no price.
    multipliers: Array  # At the best point, or with no reals those of the last relaxation.


def first_search(model: Model) -> Search:
    space, constraints = model.space, model.inequalities + model.equalities
    zero, number, nothing = filled((), 0, int), filled(()), order.unscored(filled(0))
    point, schedule = order.unscored(filled(space.size)), continuation.Schedule(number, number, number)
    return Search(
        lbfgs.idle(space.size, 1 + constraints),
        Round(
            filled((), START, np.int32), continuation.first_stage(model), point, schedule, number, number, zero, nothing
        ),
        exchanges.first_exchanges(space),
        restarts.first_restarts(space),
        nothing,
        Progress(zero, zero, zero),
        zero,
        zero,
        number + np.inf,
        filled(constraints),
    )


def scored(model: Model, x: Array, rows: Array, tolerances: Array) -> Points:
    """`x` and `rows` have a row for each point."""
    violation = violation_of(jnp.abs(augmented_lagrangian.breaches(model, rows[:, 1:])), tolerances, 1)
    is_finite = jnp.all(jnp.isfinite(rows), axis=1)
    return Points(x.T, *(jnp.where(is_finite, part, np.inf) for part in (rows[:, 0], violation)))


def judged(model: Model, lagrangian: Lagrangian, x: Array, rows: Array) -> Points:
    """As points are compared within a round. Where the reals can mend a small breach, it costs its multiplier."""
    points = scored(model, x, rows, exchanges.allowances(model, lagrangian))
    if not model.space.reals:
        return points
    charged = rows[:, 0] + rows[:, 1:] @ lagrangian.multipliers
    return points._replace(objective=jnp.where(points.violation < np.inf, charged, np.inf))


def evaluations_in(seconds: float, model: Model) -> float:
    """About how many a usual processor makes in that time, with the method's own work."""
    return seconds / (1e-5 + 1e-10 * model.functions.arithmetic + 5e-8 * model.space.size)
