"""A tabu search for a quadratic in binaries, in many chains at once. A move updates the slopes by one Hessian row.

The only constraints that it takes are groups with a fixed number of ones, within which it exchanges a one and a zero.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxeda.methods.mip.effort import Effort
from jaxeda.methods.mip.presolved import PresolvedModel
from jaxeda.model.variables import Floats
from jaxeda.symbolic.linear import Indices
from jaxeda.symbolic.terms import POWER, PRODUCT

_CHAINS, _MOST_BINARIES = 12, 5000
_MOVES_PER_BINARY, _LEAST_MOVES, _MOST_MOVES = 6, 200, 4000


class Quadratic(NamedTuple):
    """`slope` · x + x · `hessian` · x / 2, over these columns. They are sorted by group, and the free ones are last."""

    columns: Indices
    slope: Floats
    hessian: Floats
    starts: Indices  # Of each group, and then of the free ones.
    ones: Indices  # In each group.


def quadratic_of(presolved: PresolvedModel) -> Quadratic | None:
    """None unless the model is of that kind. Its objective may be named by one real, in one constraint."""
    model, box, columns = presolved.model, presolved.box, presolved.integers
    terms, rows, count = model.terms, model.rows, len(model.cost)
    is_square = terms.are(POWER) & (terms.p == 2) & (terms.b == model.one)
    binary = np.all((box.lower[columns] == 0) & (box.upper[columns] == 1)) and 2 <= len(columns) <= _MOST_BINARIES
    reals = np.flatnonzero(~(model.integer | box.fixed)[: model.variables])
    if not (binary and len(terms) and np.all(is_square | terms.are(PRODUCT)) and len(reals) <= 1):
        return None
    matrix = sparse.csr_matrix((rows.value, (rows.row, rows.column)), (len(rows.lower), count))
    cost, constraints = model.cost, model.defines < 0
    for real in reals:
        naming = rows.row[rows.column == real]
        if len(naming) != 1 or not constraints[naming[0]] or real in terms.a or real in terms.b:
            return None
        row, constraints[naming] = matrix[naming].toarray()[0], False
        cost = cost - cost[real] / row[real] * row
    # Each column as a linear function of the binaries, the terms and 1.
    sums = np.flatnonzero(model.defines >= 0)
    place = sparse.csr_matrix((np.ones(len(sums)), (model.defines[sums], sums)), (count, len(rows.lower)))
    linear = sparse.csr_matrix(sparse.identity(count) + place @ matrix)
    level = np.where(box.fixed, box.lower, 0) * (model.level == 0)
    level = linear @ level - place @ np.nan_to_num(rows.upper, posinf=0)
    a, b = terms.a, np.where(is_square, terms.a, terms.b)
    if linear[np.append(a, b)][:, model.level > 0].count_nonzero():
        return None
    groups = _groups(presolved, constraints)
    if groups is None:
        return None
    columns, starts, ones = groups
    first, second, weights = linear[a][:, columns], linear[b][:, columns], cost[terms.w]
    half = (first.T @ sparse.diags(weights) @ second).toarray()
    slope = cost[columns] + first.T @ (weights * level[b]) + second.T @ (weights * level[a]) + half.diagonal()
    np.fill_diagonal(half, 0)
    return Quadratic(columns, slope, half + half.T, starts, ones)


def _groups(presolved: PresolvedModel, constraints: Any) -> tuple[Indices, Indices, Indices] | None:
    rows, box = presolved.model.rows.only(constraints), presolved.box
    level = rows.upper - rows.times(np.where(box.fixed, box.lower, 0))
    rows = rows._replace(lower=level + (rows.lower - rows.upper), upper=level).with_entries(~box.fixed[rows.column])
    rows = rows.only(rows.sums(rows.value != 0) > 0)
    size = rows.sums(rows.value) / rows.sums(rows.value != 0)
    alike = np.all(rows.lower == rows.upper) and np.all(rows.value == size[rows.row])
    if not (alike and presolved.model.integer[rows.column].all() and len(np.unique(rows.column)) == len(rows.column)):
        return None
    columns = np.append(rows.column, np.setdiff1d(presolved.integers, rows.column))
    return columns, np.searchsorted(rows.row, np.arange(len(size) + 1)), np.round(rows.upper / size).astype(np.intp)


def search(problem: Quadratic, effort: Effort, start: Floats | None) -> Floats:
    """The best values found. Most chains begin at `start`, perturbed to some degree, and the others anywhere."""
    random, hessian, (n, grouped) = effort.random, problem.hessian, (len(problem.slope), problem.starts[-1])
    chains, group = np.arange(_CHAINS), np.searchsorted(problem.starts, np.arange(grouped), side="right") - 1
    noise = random.random((_CHAINS, n))
    perturbed = random.random((_CHAINS, n)) < (1 if start is None else random.uniform(0.05, 1.1, (_CHAINS, 1)) ** 1.5)
    x = _valid(problem, group, np.where(perturbed, noise, 0.98 * (0 if start is None else start) + 0.02 * noise))
    sign, slopes = 1 - 2 * x, problem.slope + x @ hessian
    value = np.sum(x * (problem.slope + slopes), axis=1) / 2
    best, best_sign, free_from = value.copy(), sign.copy(), np.zeros((_CHAINS, n), np.int32)
    tenure = np.maximum(n * random.uniform(0.01, 0.12, _CHAINS) * (0.5 if grouped else 1), 2)
    moves = min(np.clip(_MOVES_PER_BINARY * n, _LEAST_MOVES, _MOST_MOVES), effort.left // _CHAINS - 1)
    tenures = (tenure * random.uniform(0.5, 1.5, (max(moves, 0), _CHAINS))).astype(np.int32)
    barred = 1e3 * (np.abs(problem.slope).max() + np.abs(hessian).sum(axis=1).max())
    ties = 1e-12 * barred * random.random((17, _CHAINS, n))

    def flip(at: Any, wanted: Any, until: Any) -> None:
        way = sign[chains, at] * wanted
        value[:] += way * slopes[chains, at]
        slopes[:] += way[:, None] * hessian[at]
        sign[chains, at] -= 2 * way
        free_from[chains, at] = until

    for move, until in enumerate(tenures):
        if not move % 64 and effort.is_stopped():
            break
        rise = sign * slopes + ties[move % 17]
        if grouped:
            swap = _best_swaps(problem, group, rise + barred * (free_from > move), sign)
            rise[:, :grouped] += rise[chains[:, None], swap] - hessian[np.arange(grouped), swap]
            rise[:, :grouped] += 9 * barred * (sign[:, :grouped] < 0)
        at = (rise + barred * ((free_from > move) & (rise > (best - value)[:, None] - 1e-11 * barred))).argmin(axis=1)
        flip(at, 1, move + 1 + (until if not grouped else np.where(at < grouped, until // 4, until)))
        if grouped:
            flip(
                np.where(at < grouped, swap[chains, np.minimum(at, grouped - 1)], at),
                at < grouped,
                move + 1 + until,
            )
        if (better := value < best).any():
            best[better], best_sign[better] = value[better], sign[better]
    effort.evaluations += _CHAINS * len(tenures)
    effort.of_arrays(20 * len(tenures) * (3 if grouped else 1), 2 * len(tenures) * _CHAINS * (n + 5 * grouped))
    return (1 - best_sign[best.argmin()]) / 2


def _valid(problem: Quadratic, group: Indices, wishes: Floats) -> Floats:
    """Ones where the wishes are highest."""
    x, grouped = np.round(wishes), len(group)
    rank = np.argsort(np.argsort(2 * group - wishes[:, :grouped], axis=1), axis=1) - problem.starts[group]
    x[:, :grouped] = rank < problem.ones[group]
    return x


def _best_swaps(problem: Quadratic, group: Indices, rise: Floats, sign: Floats) -> Indices:
    """For each member of a group, the one there that is cheapest to give up."""
    grouped = len(group)
    rise = np.where(sign[:, :grouped] < 0, rise[:, :grouped], np.inf)
    cheapest = rise == np.minimum.reduceat(rise, problem.starts[:-1], axis=1)[:, group]
    return np.maximum.reduceat(cheapest * np.arange(grouped), problem.starts[:-1], axis=1)[:, group]
