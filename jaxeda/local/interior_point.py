"""The local solve: a penalty interior-point method, one Newton iteration at a time.

Every side of a constraint is elastic, so any start will do, and an infeasible subproblem ends at its least violation.
The barrier μ is in the objective's units and each side has its own price ρ, so nothing needs rescaling.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.arrays import either, filled, stored
from jaxeda.local import elastic, newton
from jaxeda.local.newton import Direction, Merit, Move
from jaxeda.model.model import Derivatives, Model

RUNNING, SOLVED, DROPPED = 0, 1, 2

_MOST_ITERATIONS = 100
_MOST_LINGERING = 5  # At one barrier and one set of prices.
_FIRST_PRICE = 6  # Breaking a side by a fair move costs this many units of the objective.
_PRICE_RISE = 16
_HIGHEST_MARKUP = 1e5
_BARRIER_RISE = 4  # With the prices. Dearer sides under the same barrier would leave room only for tiny steps.
_BARRIER_FALL, _QUICK_BARRIER_FALL = 0.1, 0.015


class Solve(NamedTuple):
    """One local solve within `lower` and `upper`. A variable whose bounds are equal is fixed.

    It ends SOLVED, or DROPPED when it is infeasible, undefined, or cannot get below the cutoff.
    """

    x: Array
    lower: Array
    upper: Array
    objective: Array
    status: Array
    iteration: Array
    lingering: Array  # Iterations since the barrier or the prices last changed.
    size: Array  # Of a fair move in each variable.
    unit: Array  # The change in the objective over such a move.
    barrier: Array  # μ, as a share of `unit`.
    prices: Array
    markup: Array  # How far all the prices have risen together.
    damping: Array
    duals: Array
    blocked: Array  # The last step, if the line search could take little of it; otherwise zeros.

    @property
    def has_result(self) -> Array:
        """Whether the solve has ended after at least one iteration, and so has a point to show."""
        return (self.status != RUNNING) & (self.iteration > 0)


def cost_per_iteration(model: Model) -> int:
    """Evaluations charged: n for the Jacobian, n for the Hessian, the point, the correction and the trials."""
    return 2 * model.space.size + 2 + newton.TRIALS


def nothing(model: Model) -> Solve:
    """A solve that ended before it began."""
    n, sides = model.space.size, model.inequalities + 2 * model.equalities
    zero, one = filled((), 0, np.int32), filled((), 1)
    return Solve(
        x=filled(n),
        lower=filled(n),
        upper=filled(n),
        objective=filled((), np.inf),
        status=filled((), DROPPED, np.int32),
        iteration=zero,
        lingering=zero,
        size=filled(n, 1),
        unit=one,
        barrier=one,
        prices=filled(sides, 1),
        markup=one,
        damping=filled(()),
        duals=filled(2 * sides + 2 * n),
        blocked=filled(n),
    )


def start(model: Model, x: Array, lower: Array, upper: Array, barrier: Array) -> Solve:
    """A solve from `x`. A small first `barrier`, such as 1e-4, keeps it near there; 0.1 lets it roam."""
    x, span = jnp.clip(x, lower, upper), upper - lower
    size = jnp.minimum(span, jnp.maximum(jnp.abs(x), jnp.where(span < 1e9, jnp.maximum(span * 0.05, 1), 1)))
    margin = size * jnp.clip(jnp.sqrt(barrier) * 0.6, 1e-4, 0.1)
    x, size = jnp.clip(x, lower + margin, upper - margin), jnp.where(span > 0, size, 1)
    status = filled((), RUNNING, np.int32)
    return nothing(model)._replace(x=x, lower=lower, upper=upper, status=status, size=size, barrier=barrier)


def confined(model: Model, solve: Solve, lower: Array, upper: Array) -> Solve:
    """`solve`, going on within narrower bounds."""
    fresh = start(model, solve.x, lower, upper, jnp.ones(()) * 1e-4)
    kept = {name: getattr(solve, name) for name in ("objective", "iteration", "unit", "prices", "markup")}
    return fresh._replace(barrier=jnp.maximum(solve.barrier, fresh.barrier), **kept)


def affordable_range(solve: Solve, cutoff: Array) -> tuple[Array, Array]:
    """How low and how high each variable can go before its bounds' multipliers put the objective past `cutoff`."""
    of_lower, of_upper = jnp.split(solve.duals[-2 * len(solve.x) :] + 1e-30, 2)
    gap = jnp.maximum(cutoff - solve.objective, 0)
    lowest, highest = solve.upper - gap / of_upper, solve.lower + gap / of_lower
    return jnp.maximum(lowest, solve.lower), jnp.minimum(highest, solve.upper)


def iterate(model: Model, solve: Solve, cutoff: Array, exact: Array) -> Solve:
    """One iteration. `exact` asks for full accuracy, and otherwise the solve ends with enough for branching."""
    smoothing = jnp.minimum(solve.barrier / solve.markup, 0.1)
    at, defined = _derivatives(model, solve, smoothing)
    solve = _with_units(model, solve, at)
    mu = solve.barrier * solve.unit
    merit = Merit(model, solve.lower, solve.upper, solve.size, solve.unit, mu, solve.prices, smoothing, defined)
    way = newton.direction(merit, solve.x, at, solve.duals, solve.damping)
    move = newton.line_search(merit, solve.x, at, way)
    # Damping doubles as a trust region.
    poor = move.length < 0.3 * way.safe
    damping = jnp.where(poor, jnp.maximum(way.damping * 10, 1e-3 * solve.barrier), way.damping / 6)
    solve = solve._replace(x=move.x, objective=move.rows[0], damping=damping, duals=way.duals)
    if model.functions.may_jump:
        solve = solve._replace(blocked=jnp.where(poor, way.safe * way.step, 0))
    return _steered(solve._replace(iteration=solve.iteration + 1), merit, at.rows, way, move, cutoff, exact)


def _derivatives(model: Model, solve: Solve, smoothing: Array) -> tuple[Derivatives, Array]:
    """Finite derivatives in the free variables, and which rows are defined.

    Rows that are NaN here are left out until the others have led to where they are defined.
    """
    weights = jnp.append(1.0, elastic.per_row(model, solve.duals[: len(solve.prices)], -1))
    rows, jacobian, hessian = model.derivatives(solve.x, weights, smoothing)
    defined, free = jnp.isfinite(rows), solve.lower < solve.upper
    jacobian = jnp.where(free & defined[:, None], newton.finite(jacobian), 0)
    hessian = jnp.where(free & free[:, None], newton.finite(hessian), 0)
    return stored(Derivatives(jnp.where(defined, rows, 0), jacobian, hessian)), defined


def _with_units(model: Model, solve: Solve, at: Derivatives) -> Solve:
    """On the first iteration, take the objective's unit and the prices from the derivatives."""
    reach, objective = stored(jnp.max(jnp.abs(at.jacobian) * solve.size, axis=1)), jnp.abs(at.rows[0])
    unit = jnp.maximum(reach[0], 0.1 * jnp.max(jnp.abs(jnp.diagonal(at.hessian)) * solve.size**2))
    unit = jnp.where(unit > 0, jnp.maximum(unit, 1e-8 * objective), 1e-3 * jnp.maximum(objective, 1))
    of_sides = jnp.abs(elastic.sides(model, jnp.maximum(reach, 0.015 * jnp.abs(at.rows))))
    of_sides = jnp.where(of_sides > 0, jnp.maximum(of_sides, elastic.tolerances(model, 1e3, 10)), 1)
    first = solve.iteration == 0
    unit, prices = stored(either(first, (unit, _FIRST_PRICE * unit / of_sides), (solve.unit, solve.prices)))
    # A start that is far from feasible needs a barrier to match, or its steps jam against the bounds.
    debt = jnp.sum(prices * jnp.maximum(elastic.sides(model, at.rows), 0)) / unit / (len(prices) + len(solve.x))
    matching = jnp.maximum(solve.barrier, 0.5 * debt * (solve.barrier * 10) ** 0.15)
    return solve._replace(unit=unit, prices=prices, barrier=jnp.where(first, matching, solve.barrier))


def _steered(
    solve: Solve, merit: Merit, before: Array, way: Direction, move: Move, cutoff: Array, exact: Array
) -> Solve:
    """Once a point is near the minimum of its merit, raise the prices if a side is still broken, and otherwise lower
    the barrier. Decide whether the solve has ended."""
    model, mu, prices = merit.model, merit.mu, merit.prices
    was, excess = merit.excesses(before), merit.excesses(move.rows)
    broken = elastic.sides(model, move.rows) > elastic.tolerances(model)
    breached = jnp.any(broken & (excess * prices > 50 * mu))  # By more than the barrier explains.
    # A side that the steps run away from is too cheap to wait for: its price rises at once.
    fleeing = (excess > 5 * was) & (was * prices > 20 * mu) & (solve.iteration < 40)
    stuck = (move.length == 0) & (solve.lingering >= 2)
    centred = stuck | (way.decrement <= (20 + 4 * len(prices)) * mu + newton.noise(move.merit))
    due = centred | (solve.lingering >= _MOST_LINGERING)
    raising, lowering = due & breached, due & ~breached

    # Each gap can hide up to μ of objective. Most are idle, so only a share of them counts.
    hidden = 0.35 * mu * (len(prices) + jnp.sum(merit.bounded))
    bound = solve.objective + jnp.sum(prices * jnp.maximum(excess, 0)) - hidden - way.decrement
    hopeless = (centred & (bound > cutoff)) | (raising & (solve.markup >= _HIGHEST_MARKUP)) | jnp.isinf(move.merit)
    accurate = _is_accurate(solve, mu, exact, ~jnp.any(broken))
    ended = (lowering & accurate & (centred | ~exact)) | (solve.iteration >= _MOST_ITERATIONS)
    dropped = hopeless | (ended & (breached | ~jnp.all(merit.defined)))
    fall = jnp.where(way.decrement <= 5 * mu, _QUICK_BARRIER_FALL, _BARRIER_FALL)
    return solve._replace(
        status=jnp.where(dropped, DROPPED, jnp.where(ended, SOLVED, RUNNING)).astype(np.int32),
        lingering=jnp.where(due, 0, solve.lingering + 1),
        barrier=solve.barrier * jnp.where(lowering & ~accurate, fall, jnp.where(raising, _BARRIER_RISE, 1)),
        prices=prices * jnp.where(raising | fleeing, _PRICE_RISE, 1),
        markup=jnp.where(raising, solve.markup * _PRICE_RISE, solve.markup),
    )


def _is_accurate(solve: Solve, mu: Array, exact: Array, feasible: Array) -> Array:
    """Whether the barrier is low enough. An exact solve goes on a little while a side is still beyond tolerance."""
    digits = jnp.maximum(jnp.where(exact, 1e-10, 3e-6), 10 * jnp.finfo(mu.dtype).eps)
    accuracy = digits * jnp.maximum(jnp.abs(solve.objective), jnp.minimum(solve.unit, 1) * 1e-2)
    return (mu <= accuracy) & (solve.barrier <= 3e-5 * solve.markup) & (feasible | ~exact | (mu <= 1e-4 * accuracy))
