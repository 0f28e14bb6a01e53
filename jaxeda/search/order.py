"""Feasibility order: lower violation φ first, then lower objective f, then the earlier position."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from jaxeda.core.arrays import columns, entries, filled, pick_from, stored, xp


class Points(NamedTuple):
    """One point or several. With several, the member is the last axis of each array."""

    x: Array
    objective: Array
    violation: Array

    def take(self, index: Array) -> "Points":
        return Points(*(entries(part, (..., index)) for part in self))

    def select(self, index: Array) -> "Points":
        """`take` for many members."""
        if xp.is_numpy:
            return self.take(index)
        return Points(columns(self.x, index), *(pick_from(stored(part)[None], index[None])[0] for part in self[1:]))

    def join(self, other: "Points") -> "Points":
        return Points(*(xp.concatenate(pair, axis=-1) for pair in zip(self, other, strict=True)))

    def replaced(self, where: Array, other: "Points") -> "Points":
        return Points(*(xp.where(where, new, old) for new, old in zip(other, self, strict=True)))


def unscored(x: Any) -> Points:
    """Points that any evaluated point beats."""
    worst = filled(x.shape[1:], np.inf)
    return Points(x, worst, worst)


def better(a: Points, b: Points) -> Array:
    """Whether `a` comes strictly before `b`."""
    return (a.violation < b.violation) | ((a.violation == b.violation) & (a.objective < b.objective))


def clearly_better(a: Any, b: Any) -> Any:
    """Whether `a` is better by more than the creeping of a search that has converged. Both may hold plain numbers."""
    gains = a.objective + 1e-6 * abs(a.objective) + 1e-14 < b.objective
    return ((a.violation == 0) & gains) | (a.violation < 0.99 * b.violation)


def best_of(best: Points, candidates: Points) -> Points:
    """The better of `best` and the best candidate."""
    leader = candidates.take(first(candidates.objective, candidates.violation))
    return best.replaced(better(leader, best), leader)


def _precedes(a: tuple[Array, ...], b: tuple[Array, ...]) -> Array:
    """Compare (violation, objective, position) triples."""
    return (a[0] < b[0]) | ((a[0] == b[0]) & ((a[1] < b[1]) | ((a[1] == b[1]) & (a[2] < b[2]))))


def first(objective: Array, violation: Array) -> Array:
    """The position of the best member."""
    if xp.is_numpy:
        return np.lexsort((objective, violation))[0]

    def earlier(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        wins = _precedes(a, b)
        return tuple(lax.select(wins, p, q) for p, q in zip(a, b, strict=True))

    count, worst = len(objective), np.array(np.inf, objective.dtype)
    keys = (violation, objective, lax.iota(np.int32, count))
    return lax.reduce(keys, (worst, worst, np.int32(count - 1)), earlier, (0,))[2]
