"""Array helpers, most of which are there to keep XLA's CPU loops simple enough to vectorise."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")


def stored(arrays: T) -> T:
    """The same arrays, computed by a loop of their own.

    XLA otherwise fuses cheap-looking work into whatever reads it. It then repeats that work for each reader, and a
    gather or a concatenation in the fused loop keeps the whole of it scalar.
    """
    return lax.optimization_barrier(arrays)  # type: ignore[no-any-return]


def entries(array: Array, index: Any) -> Array:
    """`array[index]`, for an index known to be in range and not negative."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def pick_from(rows: Array, index: Array) -> Array:
    """`rows[i, index[i, k]]`, without the bounds checks of ordinary indexing."""
    numbers = lax.GatherDimensionNumbers((), (1,), (1,), operand_batching_dims=(0,), start_indices_batching_dims=(0,))
    return stored(lax.gather(rows, index[..., None], numbers, (min(len(rows), 1), 1), mode="promise_in_bounds"))


def filled(shape: int | tuple[int, ...], value: float = 0, kind: Any = float) -> Any:
    """A NumPy array in JAX's present precision. First states are made of these, which takes no compiled program."""
    return np.full(shape, value, jnp.result_type(kind))


def either(condition: Array, then: T, otherwise: T) -> T:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), then, otherwise)


def branches_are_cheap() -> bool:
    """Whether a branch pays for itself by skipping a little work. On a GPU, the host must wait for its predicate."""
    return jax.default_backend() == "cpu"


def if_any(predicate: Array, axis_name: Hashable, then: Callable[[], T], otherwise: T) -> T:
    """`lax.cond` that stays a real branch under a `vmap` named `axis_name`.

    `then` runs when any run of the batch needs it, so it must leave the other runs as they are.
    """
    if axis_name is not None:
        predicate = lax.pmax(predicate.astype(np.int32), axis_name) > 0
    return lax.cond(predicate, then, lambda: otherwise)  # type: ignore[no-any-return]
