"""The multipliers of a large model, as the duals of its linearisation in a small box round the answer.

That linear program's dual fits the objective's gradient by those of the active constraints, with the right signs. The
fit is then tested for each column, since the answer may not meet the optimality conditions.
"""

import threading

import numpy as np

from jaxeda.methods.mip import highs
from jaxeda.methods.mip.conditioning import Milp
from jaxeda.methods.mip.effort import Effort, Limits
from jaxeda.model.space import Space
from jaxeda.model.variables import Floats
from jaxeda.nlp import extremes
from jaxeda.nlp.elastic import EDGE, NARROW
from jaxeda.symbolic import convexity
from jaxeda.symbolic.lifted import Lifted
from jaxeda.symbolic.linear import Box, Flags, Indices, LinearRows, joined, totals
from jaxeda.symbolic.terms import FLOOR, MAXIMUM, Partials, Terms

_REACH = 1e-3  # Of each real's size.
_ACCURACY = 1e-5  # Of an answer's reals, as a share of their size.
_TIGHT = 1e-8  # The slack, as a share of size, of a limit that may take a share of the duals.
_MISFIT = 1e-4  # Of the forces on a column, that they may fail to cancel by.


def marginals(model: Lifted, declared: Space, x: Floats, constraints: int) -> Floats:
    """For each constraint, the change in the objective for a unit of slack, or NaN for all."""
    z, n = model.completed(x), model.variables
    if not np.isfinite(z).all() or (linearised := _linearised(model, z)) is None:
        return np.full(constraints, np.nan)
    size = np.minimum(np.maximum(np.abs(x), 1), declared.upper - declared.lower) * (np.arange(n) < declared.reals)
    (of_terms, held), most = linearised, _longest_moves(model, z, size)
    unit, lower, upper = np.where(most > 0, most, 1), np.where(held, 0, -2 * most), np.where(held, 0, 2 * most)
    lower[:n] = np.maximum(lower[:n], np.clip((declared.lower - x) / _REACH, -size, 0))
    upper[:n] = np.minimum(upper[:n], np.clip((declared.upper - x) / _REACH, 0, size))
    # The unknowns are the moves, in units of the reach. The answer may use a tolerance, and the rows must allow it.
    own = model.rows.widened(EDGE * model.tolerance * (model.tolerance > NARROW))
    at = np.clip(own.times(z), own.lower, own.upper)
    rows = joined([own._replace(lower=own.lower - at, upper=own.upper - at), of_terms])
    rows = LinearRows(*rows[:2], rows.value * unit[rows.column], rows.lower / _REACH, rows.upper / _REACH)
    program = Milp(model.cost * unit, Box(lower / unit, upper / unit), np.zeros(len(z), bool), rows)
    answer = highs.solve(program, Effort(np.random.default_rng(0), Limits(0, -np.inf, np.inf, threading.Event())))
    if answer.duals is None:
        return np.full(constraints, np.nan)
    room = np.minimum(-rows.lower, rows.upper) * _REACH
    duals = np.where(room <= _ACCURACY * rows.sums(np.abs(rows.value) * (most > 0)[rows.column]), answer.duals, 0)
    forces = rows.value * duals[rows.row]
    left = program.cost - totals(rows.column, forces, len(z))
    allowed = _MISFIT * totals(rows.column, np.abs(forces), len(z))
    allowed += most * _drift(model, z, most, answer.duals[len(at) :])
    to_bound = _REACH * np.where(left > 0, -program.box.lower, program.box.upper)  # It could take what is left.
    if np.any((np.abs(left) > allowed) & (to_bound > _ACCURACY)):
        return np.full(constraints, np.nan)
    stated = np.flatnonzero(model.origin >= 0)
    duals = _one_sided(program, duals, left, most > 0, stated)
    return np.bincount(model.origin[stated], duals[stated], constraints)  # type: ignore[return-value]


def _one_sided(program: Milp, duals: Floats, reduced_costs: Floats, may_move: Flags, wanted: Indices) -> Floats:
    """The duals, with the `wanted` rows' each a one-sided slope of the objective even if they are not unique."""
    from scipy import sparse

    rows, box, columns = program.rows, program.box, len(reduced_costs)
    # The answer has its last digits wrong, so a limit is tight if it is nearly so. One with a dual is tight anyway.
    near = _TIGHT / _REACH * np.append(rows.sums(np.abs(rows.value) * may_move[rows.column]), np.ones(columns))
    below, above = -np.append(rows.lower, box.lower), np.append(rows.upper, box.upper)
    values = np.append(duals, np.where(np.minimum(-box.lower, box.upper) * _REACH <= _ACCURACY, reduced_costs, 0))
    is_tight = (np.minimum(below, above) <= near) | (values != 0)
    has_no_sign, signs = np.maximum(below, above) <= near, np.where(above <= np.maximum(below, near), 1.0, -1.0)
    matrix = sparse.coo_array((rows.value, (rows.row, rows.column)), (len(duals), columns))
    gradients = (sparse.diags_array(signs) @ sparse.vstack([matrix, sparse.eye_array(columns)])).tocsr()
    is_wanted = np.isin(np.arange(len(values)), wanted)
    is_tight &= near > 0  # A row that no real can move keeps its dual.
    found = extremes.one_sided(
        gradients[np.flatnonzero(is_tight)], (-signs * values)[is_tight], has_no_sign[is_tight], is_wanted[is_tight]
    )
    values[is_tight] = -signs[is_tight] * found
    return values[: len(duals)]


def _drift(model: Lifted, z: Floats, most: Floats, duals: Floats) -> Floats:
    """How far the Lagrangian's slope in each column may be off, through curvature, if the answer is only accurate.

    The first `duals` are the terms' own.
    """
    drift, weight = np.zeros(len(z)), np.zeros(len(z))
    weight[model.terms.w] = np.abs(duals[: len(model.terms)])
    for terms, sums, columns in model.levels[::-1]:
        drift += totals(sums.column, np.abs(sums.value) * drift[columns[sums.row]], len(z))
        at = Partials(*np.abs(np.nan_to_num(terms.partials(z[terms.a], z[terms.b]), posinf=0, neginf=0)))
        for operand, slope, by_a, by_b in ((terms.a, at.a, at.aa, at.ab), (terms.b, at.b, at.ab, at.bb)):
            curving = _ACCURACY * weight[terms.w] * (by_a * most[terms.a] + by_b * most[terms.b])
            drift += totals(operand, curving + slope * drift[terms.w], len(z))
    return drift


def _longest_moves(model: Lifted, z: Floats, size: Floats) -> Floats:
    """How far each column moves, to first order, if each variable moves by no more than its `size`."""
    most = np.pad(size, (0, len(z) - len(size)))
    for terms, sums, columns in model.levels:
        slopes = np.abs(np.nan_to_num(terms.partials(z[terms.a], z[terms.b])[1:3], posinf=0, neginf=0))
        most[terms.w] = np.sum(np.where(terms.are(MAXIMUM), 1, slopes) * most[[terms.a, terms.b]], axis=0)
        most[columns] = sums.sums(np.abs(sums.value) * most[sums.column])
    return most


def _linearised(model: Lifted, z: Floats) -> tuple[LinearRows, Flags] | None:
    """Rows that tie the move of each term to those of its operands, and the columns that do not move.

    An infinite slope, as of a root at 0, holds its operand there. If the model would gain from it, there are none.
    """
    terms, held = model.terms, np.arange(len(z)) == model.one
    sides = convexity.sides_of(model, Box(z - _REACH * np.abs(z), z + _REACH * np.abs(z)))
    by_a, by_b = terms.partials(z[terms.a], z[terms.b])[1:3]
    for operand, slope in ((terms.a, by_a), (terms.b, by_b)):
        steep = ~np.isfinite(slope) & (operand != model.one)
        if np.any(steep & np.where(slope > 0, sides.below, sides.above) & ~model.whole[operand]):
            return None
        held[operand[steep]] = True
    by_a, by_b = (np.where(np.isfinite(slope), slope, 0) for slope in (by_a, by_b))
    # A maximum that gains only from being low lies above both of its operands, and may rest on both.
    kinks = terms.are(MAXIMUM) & ~sides.below
    maxima, jumps = terms.at(kinks), terms.at(terms.are_jumps)
    parts = [_rows(terms, (1, -by_a, -by_b), np.where(kinks, -np.inf, 0), np.where(kinks, np.inf, 0))]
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
