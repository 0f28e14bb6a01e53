"""One damped primal-dual Newton step on a penalty-barrier function, with its line search.

Four kinds of gap must stay positive: each side's room and excess, and the distances to the lower and upper bounds.
Each gap has a dual, and their product is steered to μ. Eliminating all of them leaves one n × n Cholesky factorisation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxeda.arrays import stored
from jaxeda.local import elastic
from jaxeda.model.model import Derivatives, Model

TRIALS = 7
_TO_BOUNDARY = 0.995
_LONGEST_MOVE = 10  # Times a variable's size.


class Merit(NamedTuple):
    """The function that a step lowers: the objective, the elastic sides, and barriers on the bounds."""

    model: Model
    lower: Array
    upper: Array
    size: Array  # Of a fair move in each variable; positive.
    unit: Array  # The change in the objective over such a move.
    mu: Array
    prices: Array
    smoothing: Array
    defined: Array  # Which rows count.

    def rows(self, x: Array) -> Array:
        return jnp.where(self.defined, self.model.rows(x, self.smoothing), 0)

    @property
    def bounded(self) -> Array:
        free = self.lower < self.upper
        return jnp.concatenate([free & (self.lower > -1e15), free & (self.upper < 1e15)])

    @property
    def pull(self) -> Array:
        """Barriers push a variable with no bound ever further out. A pull as weak as they are holds it back."""
        return jnp.where(self.upper - self.lower > 1e9, 0.25 * self.mu, 0)

    def excesses(self, rows: Array) -> Array:
        """How far each side is beyond its aim. Equalities use their band, which can be worth more than a study's
        success tolerance; inequalities take just enough of theirs to have an interior."""
        return elastic.sides(self.model, rows) - elastic.tolerances(self.model, 0.01, 0.999)

    def distances(self, x: Array) -> Array:
        return jnp.where(self.bounded, jnp.concatenate([x - self.lower, self.upper - x]), 1)

    def value(self, x: Array, rows: Array) -> Array:
        of_sides = jnp.sum(elastic.cost(self.excesses(rows), self.prices, self.mu))
        to_lower, to_upper = jnp.split(self.distances(x), 2)
        return (
            rows[0]
            + of_sides
            + jnp.sum(self.pull * jnp.sqrt(1 + (x / self.size) ** 2) - self.mu * jnp.log(to_lower * to_upper))
        )


class Direction(NamedTuple):
    step: Array
    decrement: Array  # The fall in merit that the slope promises for the whole step.
    longest: Array  # The share of the step that may be tried,
    safe: Array  # and the share that keeps every gap positive.
    duals: Array
    damping: Array
    factor: Array
    stiffness: Array  # Of each row.


class Move(NamedTuple):
    x: Array
    rows: Array
    length: Array  # 0 if no trial was better than staying.
    merit: Array


def finite(x: Array) -> Array:
    """`x` with zeros for NaN and for anything so large that its square might overflow."""
    return jnp.where(jnp.abs(x) < jnp.finfo(x.dtype).max ** 0.3, x, 0)


def direction(merit: Merit, x: Array, at: Derivatives, duals: Array, damping: Array) -> Direction:
    """The Newton direction at `x`. Duals of 0 stand for the central ones, μ / gap."""
    model, mu, sides = merit.model, merit.mu, len(merit.prices)
    room, excess = elastic.slacks(merit.excesses(at.rows), merit.prices, mu)
    gaps = stored(jnp.concatenate([room, excess, merit.distances(x)]))
    central = jnp.where(jnp.concatenate([np.ones(2 * sides, bool), merit.bounded]), mu / gaps, 0)
    duals = stored(jnp.where(duals == 0, central, jnp.clip(duals, central / 1e6, central * 1e6)))
    y, w, z = jnp.split(duals, [sides, 2 * sides])
    y, w = y * merit.prices / (y + w), w * merit.prices / (y + w)
    give_in_room, give_in_excess = gaps[:sides] / y, gaps[sides : 2 * sides] / w
    of_sides = stored(1 / (give_in_room + give_in_excess))

    stiffness = stored(jnp.append(0.0, elastic.per_row(model, of_sides, 1)))
    (from_lower, from_upper), root = jnp.split(central[2 * sides :], 2), jnp.sqrt(1 + (x / merit.size) ** 2)
    gradient = stored(jnp.append(1.0, elastic.per_row(model, central[:sides], -1))) @ at.jacobian
    gradient = stored(gradient - from_lower + from_upper + merit.pull * x / merit.size**2 / root)
    diagonal = (
        sum(jnp.split(z / gaps[2 * sides :], 2)) + merit.pull / merit.size**2 / root**3 + (merit.lower == merit.upper)
    )
    matrix = at.hessian + stored(at.jacobian.T * stiffness) @ at.jacobian
    reach = jnp.maximum(merit.size, jnp.abs(x))
    factor, damping = _factor(matrix, diagonal, merit.unit / reach**2, damping)
    step = stored(-finite(cho_solve((factor.T, True), gradient)))

    force = of_sides * elastic.sides(model, at.jacobian @ step)
    moves = jnp.concatenate(
        [-force * give_in_room, force * give_in_excess, merit.bounded * jnp.concatenate([step, -step])]
    )
    shrinking = stored(-moves / gaps)
    longest = jnp.minimum(1, _LONGEST_MOVE / jnp.max(jnp.abs(step) / reach))
    safe = jnp.minimum(longest, _TO_BOUNDARY / jnp.maximum(jnp.max(shrinking), 1e-30))
    duals = jnp.concatenate([y, w, z])
    target = central + duals * shrinking
    # The duals go further than would keep them all positive, and those that would not be are cut short one by one.
    share = jnp.maximum(jnp.max(jnp.where(duals > 0, 1 - target / duals, 0)), 1) ** -0.25
    duals = jnp.maximum(duals + share * (target - duals), 0.03 * duals)
    return stored(Direction(step, -gradient @ step, longest, safe, duals, damping, factor, stiffness))


def _factor(matrix: Array, diagonal: Array, metric: Array, damping: Array) -> tuple[Array, Array]:
    """The upper Cholesky factor of `matrix` + `diagonal` + damping × `metric`, raising the damping as needed."""
    diagonal, metric = stored((diagonal + 100 * jnp.finfo(matrix.dtype).eps * jnp.abs(jnp.diagonal(matrix)), metric))

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, damping, tries = carry
        damping = jnp.where(tries > 0, jnp.maximum(damping * jnp.where(tries > 1, 10, 4), 1e-7), damping)
        damped = matrix + jnp.where(jnp.eye(len(matrix), dtype=bool), diagonal + damping * metric, 0)
        # LAPACK stores by columns. The matrix is symmetric, so these two transposes only spare XLA two copies.
        return lax.linalg.cholesky(damped.T, symmetrize_input=False).T, damping, tries + 1

    def failed(carry: tuple[Array, Array, Array]) -> Array:
        return jnp.isnan(carry[0][-1, -1]) & (carry[2] < 24)

    return lax.while_loop(failed, attempt, (jnp.full_like(matrix, jnp.nan), damping, jnp.int32(0)))[:2]


def line_search(merit: Merit, x: Array, at: Derivatives, way: Direction) -> Move:
    """Try several lengths at once and keep the best. A trial that would cross a bound stops short of it."""
    safe = way.safe

    def inside(trial: Array) -> Array:
        return stored(jnp.clip(trial, x - _TO_BOUNDARY * (x - merit.lower), x + _TO_BOUNDARY * (merit.upper - x)))

    # A second-order correction bends the step along curved constraints.
    error = merit.rows(inside(x + safe * way.step)) - at.rows - safe * (at.jacobian @ way.step)
    bend = -finite(cho_solve((way.factor.T, True), stored(way.stiffness * finite(error)) @ at.jacobian))
    beyond = jnp.where(safe > 0.9, 2, way.longest / safe)
    shares = jnp.append(np.array([1, 1, 0.5, 0.15, 0.02], x.dtype), jnp.stack([jnp.sqrt(beyond), beyond, 0 * beyond]))
    bending = jnp.where(np.arange(TRIALS + 1) == 1, 0, jnp.minimum(shares, 2) ** 2)
    trials = inside(x + (safe * shares)[:, None] * way.step + bending[:, None] * bend)
    rows = jnp.concatenate([jax.vmap(merit.rows)(trials[:-1]), at.rows[None]])
    merits = stored(jax.vmap(merit.value)(trials, stored(rows)))
    merits = jnp.where(jnp.isfinite(merits), merits, jnp.inf)
    # Near the end the merits differ only by rounding, and then the plain Newton step is the one to take.
    chosen = stored(jnp.argmin(merits + noise(merits[-1]) * (np.arange(TRIALS + 1) > 0)))
    return stored(Move(trials[chosen], rows[chosen], safe * shares[chosen], merits[chosen]))


def noise(merit: Array) -> Array:
    return 20 * jnp.finfo(merit.dtype).eps * finite(jnp.abs(merit))
