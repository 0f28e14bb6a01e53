"""Test a proof against the user's own functions before it is given.

A bound holds for the presolved model, which is the user's only if every step that made it was sound. So both are
evaluated at corners, at the ends of ranges and near the answer. They must agree on the objective and the constraints,
the presolved model must admit each feasible point, and no feasible point may pass the bound.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxeda.methods.mip.presolved import BEYOND, Point, PresolvedModel
from jaxeda.methods.mip.tangents import Tangents
from jaxeda.model.variables import Floats
from jaxeda.symbolic import presolve
from jaxeda.symbolic.lifted import Lifted
from jaxeda.symbolic.linear import Box, Flags, LinearRows, joined
from jaxeda.symbolic.terms import Terms

_MOST_POINTS, _LEAST_POINTS, _MOST_NUMBERS = 384, 24, 3e6
_ROUNDING = 1e-11  # Of each operation, with much to spare for the user's own order of doing them.


class Verdict(NamedTuple):
    """`objection` says why the bound does not stand, and is empty if it does. `best` is the best point seen."""

    objection: str
    best: Point


def check(presolved: PresolvedModel, tangents: Tangents, best: Point, bound: float) -> Verdict:
    model = presolved.model
    x = trial_points(presolved, best.z[: model.variables])
    rows = presolved.evaluate(x)
    objective, violation = presolved.scores(rows)
    z, error, comparable = _completed(model, x)
    comparable &= np.isfinite(violation) & np.isfinite(z + error).all(axis=0)
    comparable &= np.all(x[model.whole[: model.variables]] % 1 == 0, axis=0)  # An equality may make a real whole.
    # A narrow tolerance is room for rounding, and a proof does not speak of points that live on it.
    feasible = (violation == 0) & ~(comparable & _breaks(presolved.rows.only(model.origin >= 0), z, error))
    leader = int(np.argmin(np.where(feasible, objective, np.inf)))
    if feasible[leader] and (0, objective[leader]) < best.rank:
        best = Point(presolved.columns_at(x[:, leader]), float(objective[leader]), 0.0)
    cuts = joined(
        [
            presolve.tighten_big_m(presolved.allowed, presolved.box, model.integer),
            presolved.cutter.rows(tangents, presolved.box),
        ]
    )
    outside = np.any((z + error < presolved.box.lower[:, None]) | (z - error > presolved.box.upper[:, None]), axis=0)
    margin = BEYOND * abs(bound) + presolved.resolution(best) if bound < np.inf else 0
    objections = {
        "a feasible point is beyond it": best.violation == 0 and best.objective < bound - margin,
        "the reformulated model has other values": np.any(comparable & _disagrees(model, rows, z, error)),
        "presolve lost a feasible point": np.any(comparable & feasible & (outside | _breaks(cuts, z, error))),
    }
    return Verdict(next((text for text, found in objections.items() if found), ""), best)


def trial_points(presolved: PresolvedModel, answer: Floats) -> Floats:
    """Valid points, as columns. They depend only on the model and the answer, so that a solve repeats."""
    space, random = presolved.space, np.random.default_rng(0)
    n, count = space.size, int(np.clip(_MOST_NUMBERS // presolved.entries, _LEAST_POINTS, _MOST_POINTS))
    answer, window = answer[:, None], Box(space.low[:, None], space.high[:, None])
    tightened = [np.clip(end[:n, None], *window) for end in presolved.box]
    step = 10 ** random.uniform(-6, 0, (n, count)) * (window.upper - window.lower)
    way = random.choice([-1.0, 1.0], (n, count))
    near = answer + way * step
    near[space.reals :] = space.grid.value(space.grid.position(answer[space.reals :]) + way[space.reals :])  # type: ignore[arg-type]
    anywhere = random.uniform(*window, (n, count))
    # Each point takes one kind of new value, or a mixture, for one variable, a few, or all.
    kinds = [np.where(way < 0, *window), np.where(way < 0, *tightened), near, anywhere]
    kind = np.where(random.random(count) < 0.3, random.integers(4, size=(n, count)), random.integers(4, size=count))
    share = random.choice([0, 2 / n, 0.5, 1], count)
    changed = (random.random((n, count)) < share) | (np.arange(n)[:, None] == random.integers(n, size=count))
    x = np.hstack([answer, *window, np.where(changed, np.choose(kind, kinds), answer)])
    x = np.asarray(space.snap(x))  # type: ignore[arg-type]
    return np.array(list({point.tobytes(): point for point in x.T}.values())).T


def _completed(model: Lifted, x: Floats) -> tuple[Floats, Floats, Flags]:
    """All columns at each point, how far rounding may have moved them, and which points are clear of every jump."""
    count = x.shape[1]
    z, error, clear = np.zeros((len(model.cost), count)), np.zeros((len(model.cost), count)), np.ones(count, bool)
    z[: model.variables], z[model.one] = x, 1
    for terms, sums, columns in model.levels:
        each: Terms = terms.at(np.repeat(np.arange(len(terms)), count))
        a, b, of_a, of_b = (part[operand].ravel() for part in (z, error) for operand in (terms.a, terms.b))
        value = each.values(a, b)
        of_a, of_b = of_a + _ROUNDING * np.abs(a), of_b + _ROUNDING * np.abs(b)
        moved = [each.values(a + way * of_a, b) for way in (-1, 1)] + [each.values(a, b + of_b)]
        spread = _ROUNDING * np.abs(value) + np.nansum(np.abs(moved - value), axis=0)
        z[terms.w], error[terms.w] = value.reshape(-1, count), np.where(each.are_jumps, 0, spread).reshape(-1, count)
        clear &= ~each.are_undecided(a).reshape(-1, count).any(axis=0)
        z[columns], error[columns] = _sums(sums, sums.upper, z, error)
    return z, error, clear


def _sums(rows: LinearRows, limit: Floats, z: Floats, error: Floats) -> tuple[Floats, Floats]:
    """How far each row is above `limit` at each point, and the error of that."""
    matrix = sparse.csr_matrix((rows.value, (rows.row, rows.column)), (len(limit), len(z)))
    spread = abs(matrix) @ (error + _ROUNDING * np.abs(z)) + _ROUNDING * np.abs(limit)[:, None]
    return matrix @ z - limit[:, None], spread


def _breaks(rows: LinearRows, z: Floats, error: Floats) -> Flags:
    sides = rows.one_sided()
    excess, spread = _sums(sides, sides.upper, z, error)
    return np.asarray(np.any(excess > spread, axis=0))


def _disagrees(model: Lifted, rows: Floats, z: Floats, error: Floats) -> Flags:
    """At which points the objective or a constraint is not what the user's functions give as `rows`."""
    own, costly = model.rows.only(model.origin >= 0), np.flatnonzero(model.cost)
    both = joined([LinearRows(0 * costly, costly, model.cost[costly], *np.full((2, 1), -model.offset)), own])
    values, spread = _sums(both, both.upper, z, error)
    return np.asarray(np.any(np.abs(values - rows[np.append(0, 1 + model.origin[model.origin >= 0])]) > spread, axis=0))
