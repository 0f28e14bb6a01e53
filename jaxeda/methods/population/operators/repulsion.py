"""Repulsion (section 3.2 of the paper): an archive of discrete vectors at which a population got trapped."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxeda.core.arrays import filled, stored, xp
from jaxeda.search.order import Points

_FEWEST_SLOTS, _MOST_SLOTS = 10, 1024


class Archive(NamedTuple):
    """`vectors` is (slots, discretes), and `added` counts them. Past the last slot the oldest is replaced."""

    vectors: Array
    added: Array


def slots_for(generations: int, patience: float) -> int:
    """Room for every restart of a run this long, within reason."""
    return min(max(generations // (int(np.min(patience)) + 2), _FEWEST_SLOTS), _MOST_SLOTS)


def empty_archive(slots: int | None, discretes: int) -> Archive:
    return Archive(filled((slots or _FEWEST_SLOTS, discretes)), filled((), 0, np.int32))


def added(archive: Archive, vector: Array, where: Array) -> Archive:
    slots = len(archive.vectors)
    slot = (np.arange(slots) == archive.added % slots) & where
    return Archive(xp.where(slot[:, None], vector, archive.vectors), archive.added + where.astype(np.int32))


def holds(archive: Archive, discrete: Array) -> Array:
    """Which members of (discretes, members) are archived. With no discrete variable, none is."""
    if not len(discrete):
        return xp.zeros(discrete.shape[1], bool)
    used = np.arange(len(archive.vectors)) < archive.added
    # Sums, where all() and any() would be plainer, because XLA vectorises them.
    distance = stored(xp.sum(xp.abs(archive.vectors[:, :, None] - discrete), axis=1))
    return xp.sum(xp.where(used[:, None] & (distance == 0), 1.0, 0.0), axis=0) > 0


def repelled_violation(like: Array) -> float:
    """The "arbitrarily large" violation of an archived member: above any real one, and below that of a NaN."""
    return float(np.finfo(like.dtype).max)


def fails(leader: Points, best: Points) -> Array:
    """Equation 21: the generation's leader has neither a lower objective nor a lower violation than `best`."""
    return (leader.objective >= best.objective) & (leader.violation >= best.violation)
