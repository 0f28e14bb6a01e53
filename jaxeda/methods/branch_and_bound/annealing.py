"""Simulated annealing on an augmented Lagrangian. It finds good basins for a small part of what local solves cost.

Each walker is a column. It cools from its start, and then begins again. Most start from a uniform point, and are
independent of all that has been found. The rest start from a good point, and are only warmed a little.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxeda.core.arrays import filled, maybe, repeat, row_of, stored, xp
from jaxeda.core.random import Draws
from jaxeda.methods.branch_and_bound import moves, tuning
from jaxeda.methods.branch_and_bound.options import Options
from jaxeda.model.model import Model


class Walkers(NamedTuple):
    at: Array  # The reals, and the positions of the discrete variables on their grid.
    rows: Array  # Infinite until a start has been evaluated.
    multipliers: Array
    scale: Array  # The usual change in each row over one move, as a column; 0 while it is unknown.
    progress: Array  # From 0, which is hottest, to 1.
    speed: Array  # The progress in one step.
    record: Array  # The best feasible point of this descent, which is kept only in a model with no reals,
    lowest: Array  # and its objective.

    @property
    def ended(self) -> Array:
        return self.progress >= 1


def first_walkers(model: Model, count: int) -> Walkers:
    rows, sides = 1 + model.inequalities + model.equalities, model.inequalities + 2 * model.equalities
    at, one = filled((model.space.size, count)), filled(count, 1)
    return Walkers(at, filled((rows, count)), filled((sides, count)), filled((rows, 1)), one, one, at, one)


def are_independent(count: int) -> Array:
    return np.arange(count) >= count * tuning.WARM_WALKERS  # type: ignore[return-value]


def moves_per_step(model: Model) -> int:
    if not model.functions.relaxable:
        return tuning.MOVES_WITHOUT_DERIVATIVES
    per_variable, most = tuning.MOVES_WITH_REALS if model.space.reals else tuning.MOVES_WITHOUT_REALS
    return min(per_variable * model.space.size, most)


def results(model: Model, walkers: Walkers) -> Array:
    """The point that each walker has to show."""
    at = walkers.at if model.space.reals else xp.where(walkers.lowest < np.inf, walkers.record, walkers.at)
    return moves.values_at(model.space, at)


def restarted(model: Model, options: Options, walkers: Walkers, starts: Array, generation: Array, u: Array) -> Walkers:
    """Those that have ended begin again from `starts`. `u` has a uniform number for each.

    Some descents grow longer as the search does, since nothing tells how long this model needs them to be.
    """
    space, count, ended = model.space, len(u), walkers.ended
    shortest = tuning.SHORTEST_DESCENT * space.size / moves_per_step(model)
    growth = np.linspace(0, 1, 4, dtype=u.dtype)[np.arange(count) % 4]
    steps = shortest * (1 + generation / shortest) ** growth * (0.7 + 0.6 * u)
    at = xp.concatenate([starts[: space.reals], space.grid.position(space.grid.canonical(starts[space.reals :]))])
    return walkers._replace(
        at=xp.where(ended, at, walkers.at),
        rows=xp.where(ended, np.inf, walkers.rows),
        progress=xp.where(ended, xp.where(are_independent(count), 0, 1 - options.warmest * u), walkers.progress),
        speed=xp.where(ended, 1 / steps, walkers.speed),
        lowest=xp.where(ended, np.inf, walkers.lowest),
    )


def advance(model: Model, options: Options, walkers: Walkers, wanted: Array, stream: Array) -> Walkers:
    """After the `wanted` number of moves each, up to `moves_per_step`, at one temperature and the same multipliers."""
    space, length, count = model.space, moves_per_step(model), len(walkers.progress)
    draws = Draws(stream, 3, ahead=8 * length * count)
    temperature, penalty = (first * (last / first) ** walkers.progress for first, last in (tuning.HEAT, tuning.PENALTY))
    inverse = 1 / xp.where(walkers.scale > 0, walkers.scale, 1)
    weights, aims = stored((penalty * xp.abs(model.sides(inverse)), model.tolerances()))

    def forces(rows: Array) -> Array:
        return xp.maximum(walkers.multipliers + weights * (model.sides(rows) - aims), 0)

    def energy_of(rows: Array) -> Array:
        energy = rows[0] * inverse[0] + xp.sum(forces(rows) ** 2, axis=0) / (2 * penalty)
        return stored(xp.where(xp.isfinite(energy), energy, np.inf))

    plans, bounds = moves.planned(space, draws, length, count), moves.bounds_of(space)
    allowances = stored(-temperature * xp.log(1 - draws.uniform(length, count)))

    def move(k: Array, carry: tuple[Walkers, Array, Array]) -> tuple[Walkers, Array, Array]:
        (now, energy, _), is_made = carry, k >= length - wanted
        if not maybe(is_made):
            return carry
        at = moves.made(space, now.at, plans, k, bounds)
        rows = stored(xp.where(is_made, model.rows(moves.values_at(space, at)), np.nan))
        if not space.reals:
            is_record = stored(xp.all(model.sides(rows) <= aims, axis=0) & (rows[0] < now.lowest) & (rows[0] > -np.inf))
            now = now._replace(
                record=xp.where(is_record, at, now.record), lowest=xp.where(is_record, rows[0], now.lowest)
            )
        new, changes = energy_of(rows), rows - now.rows
        taken = is_made & (new <= energy + row_of(allowances, k))
        now = now._replace(at=xp.where(taken, at, now.at), rows=xp.where(taken, rows, now.rows))
        return now, xp.where(taken, new, energy), changes

    first = (walkers, energy_of(walkers.rows), filled(walkers.rows.shape))
    is_short = model.functions.arithmetic < tuning.MOST_ARITHMETIC_TO_UNROLL
    after, _, changes = repeat(length, move, first, tuning.UNROLLED_MOVES if is_short else 1)
    pulls = forces(after.rows) - walkers.multipliers
    return after._replace(
        multipliers=walkers.multipliers + options.multiplier_rate * xp.where(xp.isfinite(pulls), pulls, 0),
        scale=_updated_scale(walkers.scale, changes),
        progress=walkers.progress + walkers.speed,
    )


def _updated_scale(scale: Array, changes: Array) -> Array:
    """From each walker's last move. It is a mean of square roots, which a few huge changes do not dominate."""
    roots = stored(xp.where(xp.isfinite(changes), xp.sqrt(xp.abs(changes)), 0))
    seen = xp.sum(xp.sign(roots), axis=1)[:, None]
    usual = (xp.sum(roots, axis=1)[:, None] / xp.maximum(seen, 1)) ** 2
    # A sum that a move leaves unchanged may still differ by rounding.
    return xp.where(scale > 0, scale * xp.maximum(usual / scale, 0.01) ** (seen / (seen + 2 * roots.shape[1])), usual)
