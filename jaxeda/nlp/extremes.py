"""One-sided multipliers on the host, by linear programs over all the multipliers that are valid."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxeda.model.variables import Floats

Flags = NDArray[np.bool_]

_FAR = 1e7  # The longest change in a multiplier, beside the largest. One that gets near this has no limit.
_MOST_WORK, _WORK_OF_A_CALL = 2_000_000, 2_000  # Of all the linear programs, in entries of their matrices.


def one_sided(gradients: Any, multipliers: Floats, has_no_sign: Flags, wanted: Flags) -> Floats:
    """The `wanted` multipliers, each made the least that is valid, or else the greatest, or else NaN.

    `gradients` is a matrix, dense or sparse, with a row for each tight limit g ≤ 0. The least multiplier is the gain
    from loosening that limit, and the greatest is the loss from tightening it.
    """
    from scipy import optimize, sparse  # They take a while to import.

    found, rows = multipliers.copy(), sparse.csr_array(gradients)
    rows.eliminate_zeros()
    wanted = wanted & (has_no_sign | (multipliers > 0)) & (np.diff(rows.indptr) > 0)
    if not wanted.any():
        return found
    rows, lengths = _equilibrated(rows)
    loose = np.flatnonzero(_are_dependent(rows))
    if not wanted[loose].any():
        return found
    rows, is_free = rows[loose], has_no_sign[loose]
    rows = rows[:, np.unique(rows.indices)]
    graph = sparse.block_array([[None, rows], [rows.T, None]])
    group = sparse.csgraph.connected_components(graph, directed=False)[1][: len(loose)]
    start, largest = (multipliers * lengths)[loose], np.zeros(group.max() + 1)
    np.maximum.at(largest, group, np.abs(start))
    unit = np.where(largest > 0, largest, 1)[group]
    start = start / unit
    bounds = np.column_stack([np.where(is_free, -_FAR, -np.maximum(start, 0)), np.full(len(loose), _FAR)])
    values, way = np.where(wanted[loose], np.nan, start), np.where(wanted[loose], 1, 0)
    for _ in range(max(_MOST_WORK // (_WORK_OF_A_CALL + rows.nnz), 4)):
        if not len(waiting := np.flatnonzero(way)):
            break
        # Groups that share no variable do not affect each other, so one program serves a limit of each.
        chosen, cost = waiting[np.unique(group[waiting], return_index=True)[1]], np.zeros(len(loose))
        cost[chosen] = way[chosen]
        answer = optimize.linprog(cost, A_eq=rows.T, b_eq=np.zeros(rows.shape[1]), bounds=bounds)
        if answer.status != 0:
            way[chosen] = 0
            continue
        has_a_limit = np.abs(answer.x[chosen]) < 1e-3 * _FAR
        values[chosen] = np.where(has_a_limit, (start + answer.x)[chosen], np.nan)
        way[chosen] = np.where(~has_a_limit & (way[chosen] > 0), -1, 0)
        is_spent = (way > 0) & ~is_free & (answer.x <= -start)
        values[is_spent], way[is_spent] = 0, 0
    found[loose] = values * unit / lengths[loose]
    return found


def _equilibrated(rows: Any) -> tuple[Any, Floats]:
    """With the largest entry of each row and column about 1, and what each row was divided by."""
    rows, lengths = rows.tocoo(copy=True), np.ones(rows.shape[0])
    for _ in range(6):
        across, down = (np.sqrt(abs(rows).max(axis=axis).toarray().ravel()) for axis in (1, 0))
        rows.data /= across[rows.row] * down[rows.col]
        lengths *= np.where(across > 0, across, 1)
    return rows.tocsr(), lengths


def _are_dependent(rows: Any) -> Flags:
    """Which rows are part of a sum that cancels: a random vector, projected on such sums, is not 0 there."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    count, columns = rows.shape
    matrix = sparse.block_array([[sparse.eye_array(count), rows], [rows.T, -1e-13 * sparse.eye_array(columns)]])
    factors, vector = splu(matrix.tocsc()), np.random.default_rng(0).normal(size=count)
    for _ in range(3):
        vector = factors.solve(np.pad(vector, (0, columns)))[:count]
    return np.abs(vector) > 1e-10
