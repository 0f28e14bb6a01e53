"""Advance one run in NumPy, by the same `step` that is otherwise compiled."""

import contextlib
import functools
import time
from typing import Any

import jax
import numpy as np

from jaxeda.arrays import on_host
from jaxeda.runtime import history
from jaxeda.runtime.fused import Carried
from jaxeda.runtime.task import Task

_LEAST_FOR_THREADS = 20  # With fewer variables, BLAS keeps to one thread by itself.


class Eager:
    """The counterpart of `Fused`: `carried` has a run axis, of length 1."""

    def __init__(self, task: Task, run: int, carried: Carried) -> None:
        self._engine, self.model = task.first_of(run)
        self.carried: Carried = jax.tree.map(np.array, carried)

    def advance(self, stop: int, deadline: float) -> int:
        """Run up to generation `stop`, or to `deadline`, and return the generation reached."""
        typed, structure = jax.tree.flatten(self.carried[0])
        state, slots = jax.tree.unflatten(structure, [leaf[0] for leaf in typed]), self.carried[1].copy()
        with on_host(), _one_thread(self.model.space.size):
            while True:
                # The order of an array in memory decides that of a sum, and must not depend on where a chunk began.
                after = jax.tree.leaves(self._engine.step(self.model, state, None))
                leaves = [np.asarray(leaf, like.dtype, order="C") for leaf, like in zip(after, typed, strict=True)]
                state = jax.tree.unflatten(structure, [leaf[()] for leaf in leaves])
                if slots.size:
                    history.record(slots[0], state)
                if state.done or state.generation >= stop or time.monotonic() >= deadline:
                    break
        self.carried = jax.tree.unflatten(structure, [leaf[None] for leaf in leaves]), slots
        return int(state.generation)


def _one_thread(variables: int) -> contextlib.AbstractContextManager[Any]:
    """NumPy and SciPy each have a pool of BLAS threads. On our small matrices they only wait for each other."""
    return _pools().limit(limits=1, user_api="blas") if variables >= _LEAST_FOR_THREADS else contextlib.nullcontext()  # type: ignore[no-any-return]


@functools.cache
def _pools() -> Any:
    import scipy.linalg  # noqa: F401 (Its library must be loaded to be found.)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()
