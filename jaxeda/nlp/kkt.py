"""The sparse linear algebra of a Newton step: [[H + Σ, Jᵀ], [J, −D]], factorised by QDLDL."""

from typing import Any

import numpy as np
import qdldl
from scipy import sparse

from jaxeda.model.variables import Floats
from jaxeda.symbolic.linear import Indices, totals

_REGULARISATION = 1e-9  # QDLDL does not pivot, and so needs no 0 on the diagonal. Refinement makes up for it.
_MOST_REFINEMENTS = 4


class System:
    """For n variables and m rows, with entries at fixed places, whose ordering is found once."""

    def __init__(self, n: int, m: int, jacobian: tuple[Indices, Indices], hessian: tuple[Indices, Indices]) -> None:
        self._n, self._size, everything = n, n + m, np.arange(n + m)
        rows = np.concatenate([everything, hessian[0], jacobian[1]])
        columns = np.concatenate([everything, hessian[1], n + jacobian[0]])
        places, self._place = np.unique(columns * self._size + rows, return_inverse=True)
        starts = np.searchsorted(places, self._size * np.arange(self._size + 1))
        self._upper = sparse.csc_matrix((np.zeros(len(places)), places % self._size, starts), (self._size,) * 2)
        self._lower, self._diagonal = self._upper.T, self._place[: self._size]
        self._nudge = np.where(everything < n, _REGULARISATION, -_REGULARISATION)
        self._solver: Any = None
        self.operations = 0.0  # In one factorisation.

    def factorise(self, diagonal: Floats, hessian: Floats, jacobian: Floats) -> bool:
        """Whether the step will be one of descent, as it is if exactly n pivots are positive."""
        values = np.concatenate([diagonal + self._nudge, hessian, jacobian])
        self._upper.data[:] = self._lower.data[:] = totals(self._place, values, self._upper.nnz)
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
        except RuntimeError:  # A pivot is 0.
            return False
        factor, pivots, _ = self._solver.factors()
        self.operations = self.operations or float(np.sum(np.diff(factor.indptr).astype(float) ** 2))
        return bool(np.count_nonzero(pivots > 0) == self._n and np.count_nonzero(pivots < 0) == self._size - self._n)

    def solve(self, sides: Floats) -> Floats:
        twice = self._upper.data[self._diagonal] + self._nudge

        def residual_of(step: Floats) -> Floats:
            return sides - (self._upper @ step + self._lower @ step - twice * step)

        residual = residual_of(step := self._solver.solve(sides))
        error, enough = np.abs(residual).max(), 1e-10 * np.abs(sides).max()
        for _ in range(_MOST_REFINEMENTS):
            if error <= enough:
                break
            residual = residual_of(better := step + self._solver.solve(residual))
            error, before = np.abs(residual).max(), error
            step = better if error < before else step
            if not error < 0.5 * before:
                break
        return step
