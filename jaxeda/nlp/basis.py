"""Among multipliers that are not unique, those of a basis: independent limits that span all the active ones.

The valid multipliers form a polyhedron, and a one-sided derivative of the optimum is the extreme of a linear function
over it (Gauvin and Dubeau 1982). A point inside gives no derivative at all, so pivots lead to a vertex, as in the
crossover of a linear program. Limits are as in `active_set`.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxeda.core.arrays import filled, row_of, while_loop, xp


class Basis(NamedTuple):
    multipliers: Array
    members: Array
    is_dependent: Array  # The tight limits that are no members, and whose gradients the members span.
    tableau: Array  # (limits, reals). Each gradient in terms of the members' gradients, and of some axes.
    owners: Array  # The member that each column stands for, or -1.
    is_mixed: Array  # The members whose multipliers may be neither the least nor the greatest of the valid ones.


class _Pivoting(NamedTuple):
    multipliers: Array
    tableau: Array
    owners: Array
    waiting: Array


def basis_of(gradients: Array, multipliers: Array, active: Array, tight: Array, held: Array, size: Array) -> Basis:
    """Only the multipliers of `held` limits may be negative. Every `active` limit is `tight`."""
    numbers, columns = np.arange(len(gradients)), np.arange(len(size))
    cancelled, negligible = (1e-9, 1e-11) if size.dtype == np.float64 else (1e-4, 5e-7)
    lengths = xp.max(xp.abs(gradients) * size, axis=1)
    tight &= lengths > 0
    rows = xp.where(tight[:, None] & (xp.abs(gradients) * size > negligible * lengths[:, None]), gradients * size, 0)
    # Equalities come first, so that no inequality is ever exchanged for one.
    rank = xp.where(held, np.inf, xp.abs(multipliers) * lengths)

    def entered(now: _Pivoting) -> _Pivoting:
        k = xp.where(now.waiting, rank, -1).argmax()
        row, own, is_axis = row_of(now.tableau, k), row_of(now.multipliers, k), now.owners < 0
        owns = now.owners[:, None] == numbers
        is_new = xp.any(is_axis & (row != 0))
        # A dependent limit hands its multiplier to the members, until one of theirs reaches 0.
        blocks = (row < 0) & xp.any(owns & ~held, axis=1) & ~is_new
        room = xp.where(blocks, xp.maximum(owns @ now.multipliers, 0) / xp.where(blocks, -row, 1), np.inf)
        handed = xp.where(is_new, 0, xp.minimum(own, xp.min(room)))
        is_pivot = columns == xp.where(is_new, xp.where(is_axis, -xp.abs(row), 0), room).argmin()
        is_pivot &= is_new | (handed < own)
        pivot = xp.sum(xp.where(is_pivot, row, 0))
        column = (now.tableau @ is_pivot / xp.where(pivot != 0, pivot, 1))[:, None]
        tableau = now.tableau - column * row
        tableau = xp.where(is_pivot, column, xp.where(xp.abs(tableau) > cancelled * xp.abs(now.tableau), tableau, 0))
        moved = now.multipliers + handed * (row @ owns - (numbers == k))
        return _Pivoting(moved, tableau, xp.where(is_pivot, k, now.owners), now.waiting & (numbers != k))

    first = _Pivoting(multipliers, rows, filled(len(size), -1, int), active & tight)
    end = while_loop(lambda now: xp.any(now.waiting), entered, first)
    owns = end.owners[:, None] == numbers
    members = xp.any(owns, axis=0)
    is_dependent = tight & ~members & ~xp.any((end.owners < 0) & (end.tableau != 0), axis=1)
    # Each dependent limit gives an edge of the polyhedron, which runs both ways if its multiplier has no sign.
    edges = xp.where(is_dependent[:, None], end.tableau, 0)
    is_mixed = (xp.any(edges > 0, axis=0) & xp.any(edges < 0, axis=0)) | xp.any(held[:, None] & (edges != 0), axis=0)
    is_mixed = xp.any(owns & is_mixed[:, None], axis=0) | (is_dependent & held)
    return Basis(xp.where(members, end.multipliers, 0), members, is_dependent, end.tableau, end.owners, is_mixed)
