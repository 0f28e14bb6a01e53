"""Feasibility order: lower violation φ first, then lower objective f, then the earlier position."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda.operators.arrays import entries, filled, pick_from, stored

_MOST_TO_COUNT = 256


class Points(NamedTuple):
    """One point or several. With several, the member is the last axis of each array."""

    x: Array
    objective: Array
    violation: Array

    def take(self, index: Array) -> "Points":
        return Points(*(entries(part, (..., index)) for part in self))

    def select(self, index: Array) -> "Points":
        """`take` for many members, without the two transposes that XLA gives it."""
        x = pick_from(stored(self.x), jnp.broadcast_to(index, (len(self.x), len(index))))
        return Points(x, *(pick_from(stored(part)[None], index[None])[0] for part in self[1:]))

    def join(self, other: "Points") -> "Points":
        return Points(*(jnp.concatenate(pair, axis=-1) for pair in zip(self, other, strict=True)))

    def replaced(self, where: Array, other: "Points") -> "Points":
        return Points(*(jnp.where(where, new, old) for new, old in zip(other, self, strict=True)))


def unscored(x: Any) -> Points:
    """Points that any evaluated point beats."""
    worst = filled(x.shape[1:], np.inf)
    return Points(x, worst, worst)


def better(a: Points, b: Points) -> Array:
    """Whether `a` comes strictly before `b`."""
    return (a.violation < b.violation) | ((a.violation == b.violation) & (a.objective < b.objective))


def clearly_better(a: Points, b: Points) -> Array:
    """Whether `a` is better by more than the creeping of a search that has converged."""
    gain = b.objective - a.objective > 1e-6 * jnp.abs(a.objective) + 1e-14
    return jnp.where(b.violation == 0, (a.violation == 0) & gain, a.violation < 0.99 * b.violation)


def _precedes(a: tuple[Array, ...], b: tuple[Array, ...]) -> Array:
    """Compare (violation, objective, position) triples."""
    return (a[0] < b[0]) | ((a[0] == b[0]) & ((a[1] < b[1]) | ((a[1] == b[1]) & (a[2] < b[2]))))


def first(objective: Array, violation: Array) -> Array:
    """The position of the best member."""

    def earlier(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        wins = _precedes(a, b)
        return tuple(lax.select(wins, p, q) for p, q in zip(a, b, strict=True))

    count, worst = len(objective), np.array(np.inf, objective.dtype)
    keys = (violation, objective, lax.iota(np.int32, count))
    return lax.reduce(keys, (worst, worst, np.int32(count - 1)), earlier, (0,))[2]


def _as_integer(x: Array) -> Array:
    """Integers in the same order as the floats `x`, with both zeros equal."""
    bits = lax.bitcast_convert_type(jnp.abs(x), f"int{8 * x.dtype.itemsize}")
    return jnp.where(x < 0, -bits, bits)


def ranking(objective: Array, violation: Array, keep: int | None = None) -> Array:
    """The positions of the members, or of the `keep` best, best first.

    Between infeasible members of exactly equal violation, the objective's last 9 bits are ignored, and NaN is last.
    """
    count = len(objective)
    position = lax.iota(np.int32, count)
    if count > _MOST_TO_COUNT:
        return lax.sort((violation, objective, position), num_keys=2)[2][:keep]
    # Counting who precedes each member is quadratic, but has no branches: at this size it is several times quicker
    # than XLA's sort, which calls a comparator for each pair. Its cost is in the keys, so three are packed into two.
    f, feasible = _as_integer(objective), violation == 0
    major = jnp.where(feasible, (f >> 1) + jnp.iinfo(f.dtype).min // 2, _as_integer(violation))
    rank = _ranks(*stored((major, jnp.where(feasible, f & 1, f >> 9) * _MOST_TO_COUNT + position)))
    return jnp.sum(jnp.where(rank == position[:keep, None], position, 0), axis=1, dtype=np.int32)  # Beats a scatter.


def _ranks(major: Array, minor: Array) -> Array:
    """How many (major, minor) pairs are below each one. No two minors may differ by enough to overflow.

    Starting a sum costs as much as running it, so each sum counts for several members, a byte for each.
    """
    count, size = len(major), major.dtype.itemsize
    shifts = 8 * np.arange(size // 2 + 1, dtype=major.dtype)
    majors, minors = (jnp.pad(key, (0, -count % len(shifts))).reshape(len(shifts), -1, 1) for key in (major, minor))
    packed: Any = 0
    for k, shift in enumerate(shifts):
        # A logical shift, since AVX2 has no signed one for 64 bits and would spend a second comparison on it.
        borrow = lax.shift_right_logical(minor - minors[k], np.array(8 * size - 1, minor.dtype))
        packed += (major < majors[k] + borrow).astype(major.dtype) << shift
    unpacked = (stored(jnp.sum(packed, axis=1)) >> shifts[:, None]) & 255
    return stored(unpacked.astype(np.int32)).ravel()[:count]
