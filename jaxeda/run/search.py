"""`Search`: all that the driver knows of a method at work."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxeda.run.runs import Runs

Watch = Callable[[], None]


class Turn(NamedTuple):
    """One turn at the runs `own`. It ends by generation `pause`, at which another search is due, and by `deadline`.

    A long one calls `watch` a few times a second, and ends if the runs are then interrupted.
    """

    own: slice
    pause: float
    deadline: float
    watch: Watch


class Search(abc.ABC):
    """Searches share `runs`, which holds each run's best point, bound and counts. They take turns at it.

    A plan's first search leads: it takes `size` runs side by side, and gets a first turn even when the time is up.
    """

    size = 1

    def __init__(self, runs: Runs) -> None:
        self.runs = runs

    @abc.abstractmethod
    def due(self, own: slice) -> int | None:
        """The generation from which it wants a turn at these runs, or None if it wants no more."""

    @abc.abstractmethod
    def advance(self, turn: Turn) -> None:
        """Do some work, and bring the values, bounds and counts in `runs` up to date."""

    # One that keeps a copy of the runs, as on a device, needs these two.

    def give(self, own: slice) -> None:  # noqa: B027
        """Write all of its copy to `runs`."""

    def take(self, own: slice) -> None:  # noqa: B027
        """Go on from what another search has written to `runs`."""

    # One with a state of its own outside `runs` needs these two, for checkpoints.

    def stored(self) -> dict[str, Any]:
        return {}

    def restore(self, arrays: dict[str, Any] | None) -> None:  # noqa: B027
        """From what `stored` gave. With None, that is of no use, and it goes on from `runs` alone."""

    # One that works in another process, or leaves something to the end, needs these.

    def meanwhile(self) -> None:  # noqa: B027
        """Trade points and bounds with `runs`. It is called a few times a second, whoever's turn it is."""

    def conclude(self, watch: Watch) -> None:  # noqa: B027
        """Hand over what no checkpoint may hold, once all turns are over."""

    def close(self) -> None:  # noqa: B027
        """It is called even after an error."""


def named(prefix: str, tree: Any) -> dict[str, Any]:
    """The leaves of a pytree as arrays, under the names that a checkpoint gives them."""
    return {prefix + jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}


def refilled(prefix: str, like: Any, arrays: dict[str, Any]) -> Any:
    """The inverse of `named`, with plain numbers for scalars."""
    leaves = [arrays[name] if arrays[name].ndim else arrays[name].item() for name in named(prefix, like)]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
