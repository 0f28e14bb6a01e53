"""Tighten the bounds of discrete variables from the constraints that are known to be linear."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxeda.core.arrays import entries, filled, maybe, short_loop, stored, xp
from jaxeda.methods.branch_and_bound import tuning
from jaxeda.model.space import Space
from jaxeda.symbolic.linear import LinearRows

_FAR = 1e10
_MOST_ROUNDS = 8


class Limits(NamedTuple):
    """Linear rows, arranged for `tighten_bounds`. The last row has no limit, and fills up the tables.

    `rows` and `inverses` are (entries, 2 × discretes): the rows that each variable breaks as it rises, and then as it
    falls, and the reciprocals of its coefficients in them.
    """

    signed: Any  # The positive coefficients, and beside them the negative ones negated.
    limit: Any
    rows: Any
    inverses: Any


def arrange(linear: LinearRows | None, space: Space) -> Limits | None:
    """None if propagation would not pay, or if a discrete variable is no plain integer."""
    if linear is None or not space.grid.plain or space.discretes < tuning.LEAST_DISCRETES_TO_PROPAGATE:
        return None
    sides = linear.only(linear.sums(linear.column >= space.reals) > 0).one_sided()
    if not len(sides.upper):
        return None
    matrix, limit = np.zeros((len(sides.upper) + 1, space.size)), np.append(sides.upper, np.inf)
    matrix[sides.row, sides.column] = sides.value
    signed = np.maximum(np.hstack([matrix, -matrix]), 0)
    columns = signed[:, np.tile(np.arange(space.size) >= space.reals, 2)]
    rows = np.argsort(columns == 0, axis=0, kind="stable")[: np.count_nonzero(columns, axis=0).max()]
    coefficients = np.take_along_axis(columns, rows, axis=0)
    rows = np.where(coefficients > 0, rows, len(limit) - 1).astype(np.int32)
    return Limits(signed, limit[:, None], rows, 1 / np.where(coefficients > 0, coefficients, 1)[..., None])


def tighten_bounds(limits: Limits, reals: int, lower: Array, upper: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """The discrete variables' new bounds in the `wanted` lanes, and whether any point is left within them."""

    def one_round(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        low, high, possible, going = carry
        ends = xp.concatenate([lower[:reals], low, -upper[:reals], -high])
        least = limits.signed @ xp.maximum(ends, -_FAR)
        slack = limits.limit - least + 1e-6 + 1e-12 * xp.abs(least)
        if maybe(far := ends <= -_FAR):
            slack = xp.where(limits.signed @ far.astype(ends.dtype) > 0, np.inf, slack)
        # How far each variable can leave the bound at which it uses least of each row.
        play = xp.floor(xp.min(entries(stored(slack), limits.rows) * limits.inverses, axis=0))
        new_low, new_high = xp.maximum(low, high - play[len(low) :]), xp.minimum(high, low + play[: len(low)])
        possible &= ~going | (xp.all(slack >= 0, axis=0) & xp.all(new_low <= new_high, axis=0))
        going &= possible & xp.any((new_low != low) | (new_high != high), axis=0)
        return xp.where(going, new_low, low), xp.where(going, new_high, high), possible, going

    first: tuple[Any, ...] = (lower[reals:], upper[reals:], filled(len(wanted), 1, bool), wanted.copy())
    return short_loop(_MOST_ROUNDS, lambda carry: xp.any(carry[3]), one_round, first)[:3]
