"""The multipliers of a large model, as the duals of its linearisation in a small box round the answer.

That linear program's dual fits the objective's gradient by those of the active constraints, with the right signs. If
the fit is poor, the program gains much by moving, and the answer does not meet the optimality conditions.
"""

import threading

import numpy as np

from jaxeda.algebra import convexity
from jaxeda.algebra.lifted import Lifted
from jaxeda.algebra.linear import Box, Flags, LinearRows, joined
from jaxeda.algebra.terms import FLOOR, MAXIMUM, Terms
from jaxeda.local.elastic import EDGE, NARROW
from jaxeda.milp import highs
from jaxeda.milp.conditioning import Milp
from jaxeda.milp.effort import Effort, Limits
from jaxeda.model.space import Space
from jaxeda.model.variables import Floats

_REACH = 1e-3  # Of each real's size.
# The gain that is put down to an inexact answer: as a share of what curvature takes back, and of the rows' forces.
_OF_CURVATURE, _OF_FORCES = 1e-2, 1e-4


def marginals(model: Lifted, declared: Space, x: Floats, constraints: int) -> Floats:
    """For each constraint, the change in the objective for a unit of slack, or NaN for all."""
    z, n = model.completed(x), model.variables
    if not np.isfinite(z).all():
        return np.full(constraints, np.nan)
    size = np.minimum(np.maximum(np.abs(x), 1), declared.upper - declared.lower) * (np.arange(n) < declared.reals)
    (of_terms, held), most = _linearised(model, z), _longest_moves(model, z, size)
    unit, lower, upper = np.where(most > 0, most, 1), np.where(held, 0, -2 * most), np.where(held, 0, 2 * most)
    lower[:n] = np.maximum(lower[:n], np.clip((declared.lower - x) / _REACH, -size, 0))
    upper[:n] = np.minimum(upper[:n], np.clip((declared.upper - x) / _REACH, 0, size))
    # The unknowns are the moves, in units of the reach. The answer may use a tolerance, and the rows must allow it.
    own = model.rows.widened(EDGE * model.tolerance * (model.tolerance > NARROW))
    at = np.clip(own.times(z), own.lower, own.upper)
    rows = joined([own._replace(lower=own.lower - at, upper=own.upper - at), of_terms])
    rows = LinearRows(*rows[:2], rows.value * unit[rows.column], rows.lower / _REACH, rows.upper / _REACH)
    program = Milp(model.cost * unit, Box(lower / unit, upper / unit), np.zeros(len(z), bool), rows)
    answer = highs.solved(program, Effort(np.random.default_rng(0), Limits(0, -np.inf, np.inf, threading.Event())))
    if answer.duals is None:
        return np.full(constraints, np.nan)
    duals, move = answer.duals[: len(at)], _REACH * unit * answer.points[0]
    moved = model.completed(x + move[:n])
    unforeseen = np.where(moved == z + move, 0, moved - z - move)
    of_constraints = np.where(model.origin >= 0, duals, 0)
    curvature = abs(model.cost @ unforeseen - of_constraints @ own.times(unforeseen))
    forces = _REACH * np.abs(of_constraints) @ own.sums(np.abs(own.value) * most[own.column])
    if not -model.cost @ move <= _OF_CURVATURE * curvature + _OF_FORCES * forces:
        return np.full(constraints, np.nan)
    return np.bincount(model.origin[model.origin >= 0], duals[model.origin >= 0], constraints)  # type: ignore[return-value]


def _longest_moves(model: Lifted, z: Floats, size: Floats) -> Floats:
    """How far each column moves, to first order, if each variable moves by no more than its `size`."""
    most = np.pad(size, (0, len(z) - len(size)))
    for terms, sums, columns in model.levels:
        slopes = np.abs(np.nan_to_num(terms.partials(z[terms.a], z[terms.b])[1:3], posinf=0, neginf=0))
        most[terms.w] = np.sum(np.where(terms.are(MAXIMUM), 1, slopes) * most[[terms.a, terms.b]], axis=0)
        most[columns] = sums.sums(np.abs(sums.value) * most[sums.column])
    return most


def _linearised(model: Lifted, z: Floats) -> tuple[LinearRows, Flags]:
    """Rows that tie the move of each term to those of its operands, and the columns that do not move."""
    terms, held = model.terms, np.arange(len(z)) == model.one
    by_a, by_b = terms.partials(z[terms.a], z[terms.b])[1:3]
    for operand, slope in ((terms.a, by_a), (terms.b, by_b)):  # An infinite slope, as of a root at 0, holds it there.
        held[operand[~np.isfinite(slope) & (operand != model.one)]] = True
    by_a, by_b = (np.where(np.isfinite(slope), slope, 0) for slope in (by_a, by_b))
    # A maximum that gains only from being low lies above both of its operands, and may rest on both.
    kinks = terms.are(MAXIMUM) & ~convexity.sides_of(model, Box(z - _REACH * np.abs(z), z + _REACH * np.abs(z))).below
    smooth, maxima, jumps = terms.at(~kinks), terms.at(kinks), terms.at(terms.are_jumps)
    parts = [_rows(smooth, (1, -by_a[~kinks], -by_b[~kinks]), 0, 0)]
    parts += [
        _rows(maxima, weights, z[operand] - z[maxima.w], np.inf)
        for weights, operand in (((1, -1, 0), maxima.a), ((1, 0, -1), maxima.b))
    ]
    # The operand of a jump stays on its side.
    side, a, is_floor = z[jumps.w], z[jumps.a], jumps.are(FLOOR)
    least = np.where(is_floor, side, np.where(side > 0, -np.inf, 0))
    most = np.where(is_floor, side + 1, np.where(side > 0, 0, np.inf))
    return joined([*parts, _rows(jumps, (0, 1, 0), least - a, most - a)]), held


def _rows(
    terms: Terms, weights: tuple[Floats | float, ...], lower: Floats | float, upper: Floats | float
) -> LinearRows:
    """For each term, a row with these weights of its w, a and b."""
    *values, lower, upper, _ = np.broadcast_arrays(*weights, lower, upper, terms.w)
    columns = np.concatenate([terms.w, terms.a, terms.b])
    return LinearRows(
        np.tile(np.arange(len(terms)), 3), columns, np.concatenate(values) + 0.0, lower + 0.0, upper + 0.0
    )
