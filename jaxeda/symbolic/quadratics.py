"""Write a convex quadratic form as a sum of squares, which is the proof that it is convex."""

from typing import Any

import numpy as np

from jaxeda.symbolic.graph import Sum

Form = dict[tuple[int, int], float]  # The coefficient of each product of two columns, the lower first.

_MOST_DENSE, _LEAST_SPARSE = 1500, 150
_ROUNDING = 4 * np.finfo(float).eps  # For each row of a matrix with a unit diagonal.


def as_squares(form: Form) -> list[tuple[float, Sum]] | None:
    """Positive weights, and the sums whose squares they weigh. None if the form is not convex to the last digits."""
    diagonal = {j: weight for (j, k), weight in form.items() if j == k}
    if any(diagonal.get(j, 0) <= 0 for pair in form for j in pair):
        return None
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    columns = np.array(sorted(diagonal))
    size, (i, j) = np.sqrt([diagonal[k] for k in columns]), np.searchsorted(columns, list(form)).T
    half = sparse.csr_matrix((np.array([*form.values()]) / (2 * size[i] * size[j]), (i, j)), (len(size),) * 2)
    matrix, squares = half + half.T, []
    count, block_of = connected_components(matrix, directed=False)
    for members in np.split(np.argsort(block_of, kind="stable"), np.cumsum(np.bincount(block_of))[: count - 1]):
        if len(members) == 1:
            squares.append((diagonal[columns[members[0]]], {int(columns[members[0]]): 1.0}))
            continue
        if (factor := _factor(matrix[members][:, members])) is None:
            return None
        factor = sparse.csr_matrix(factor.T)
        for at, values in zip(
            *(np.split(part, factor.indptr[1:-1]) for part in (factor.indices, factor.data)), strict=True
        ):
            values = values * size[members[at]]
            largest = np.abs(values).max()
            squares.append(
                (largest**2, dict(zip(columns[members[at]].tolist(), (values / largest).tolist(), strict=True)))
            )
    return squares


def _factor(matrix: Any) -> Any:
    """F with F Fᵀ equal to `matrix`, or None."""
    import qdldl
    from scipy import sparse
    from scipy.linalg.lapack import dpstrf

    n = matrix.shape[0]
    if n >= _LEAST_SPARSE:
        try:
            lower, pivots, order = qdldl.Solver(sparse.csc_matrix(matrix)).factors()
        except RuntimeError:  # A pivot is 0.
            pivots = np.zeros(1)
        if pivots.min() > 1e-9:
            return sparse.csr_matrix((lower + sparse.identity(n)) @ sparse.diags(np.sqrt(pivots)))[np.argsort(order)]
    if n > _MOST_DENSE:
        return None
    dense = matrix.toarray()
    packed, order, rank, _ = dpstrf(dense, tol=_ROUNDING * n, lower=1)
    factor = np.tril(packed)[np.argsort(order), :rank]
    factor[np.abs(factor) < _ROUNDING] = 0
    return factor if np.abs(factor @ factor.T - dense).max() <= 2 * _ROUNDING * n else None
