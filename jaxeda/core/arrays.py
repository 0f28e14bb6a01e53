"""One way to write array code that runs both traced in JAX and at once in NumPy.

`xp` is `jax.numpy`, except inside `on_host()`, where it is NumPy. The helpers here cover what the two do differently.
Most of their JAX forms are there to keep XLA's CPU loops simple enough to vectorise.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda.core import platforms
from jaxeda.core.barrier import barrier

T = TypeVar("T")


class _Namespace(threading.local):
    is_numpy = False

    def __getattr__(self, name: str) -> Any:
        return getattr(jnp, name)


xp: Any = _Namespace()

# On our small arrays, NumPy's own wrappers around these cost more than the work.
_NUMPY = {name: value for name, value in vars(np).items() if not name.startswith("_")} | {
    "is_numpy": True,
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "sum": lambda x, axis=None: np.add.reduce(x, axis),
    "max": lambda x, axis=None: np.maximum.reduce(x, axis),
    "min": lambda x, axis=None: np.minimum.reduce(x, axis),
    "all": lambda x, axis=None: np.logical_and.reduce(x, axis),
    "any": lambda x, axis=None: np.logical_or.reduce(x, axis),
    "round": np.rint,
}


@contextlib.contextmanager
def on_host(wanted: bool = True) -> Iterator[None]:
    """A scope, for this thread, in which `xp` is NumPy and is as quiet about NaN as JAX is. False undoes it."""
    names, before = vars(xp), dict(vars(xp))
    names.clear()
    names.update(_NUMPY if wanted else {})
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        names.clear()
        names.update(before)


def stored(arrays: T) -> T:
    """The same arrays, computed by a loop of their own.

    XLA otherwise fuses cheap-looking work into whatever reads it. It then repeats that work for each reader, and a
    gather or a concatenation in the fused loop keeps the whole of it scalar.
    """
    return arrays if xp.is_numpy else jax.tree.map(barrier, arrays)


def entries(array: Array, index: Any) -> Array:
    """`array[index]`, for an index known to be in range and not negative."""
    return array[index] if xp.is_numpy else array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def row_of(array: Array, k: Any) -> Array:
    """`array[k]`, for one index known to be in range and not negative."""
    return array[k] if xp.is_numpy else lax.dynamic_index_in_dim(array, k, 0, False, allow_negative_indices=False)


def pick_from(rows: Array, index: Array) -> Array:
    """`rows[i, index[i, k]]`, without the bounds checks of ordinary indexing."""
    if xp.is_numpy:
        return rows[np.arange(len(rows))[:, None], index]
    numbers = lax.GatherDimensionNumbers((), (1,), (1,), operand_batching_dims=(0,), start_indices_batching_dims=(0,))
    return stored(lax.gather(rows, index[..., None], numbers, (min(len(rows), 1), 1), mode="promise_in_bounds"))


def columns(rows: Array, index: Array) -> Array:
    """`rows[:, index]`, without the two transposes that XLA gives it."""
    return pick_from(stored(rows), xp.broadcast_to(index, (len(rows), len(index))))


def for_each_lane(options: Array, index: Array) -> Array:
    """`options[index[k], ..., k]`, with the lanes k on the last axis."""
    chosen = entries(options, (index, ..., np.arange(len(index)))).T
    return chosen.copy() if xp.is_numpy else chosen


def replaced(array: Array, index: Any, values: Array) -> Array:
    """A copy of `array` with `values` at `index`."""
    if not xp.is_numpy:
        return jnp.asarray(array).at[index].set(values)
    array = array.copy()
    array[index] = values
    return array


def ranks(keys: Array) -> Array:
    """Along the first axis, with ties in order. For a few keys, XLA counts far sooner than it sorts."""
    if xp.is_numpy or len(keys) > 128:
        return xp.argsort(xp.argsort(keys, axis=0, stable=True), axis=0)
    earlier = np.tri(len(keys), k=-1, dtype=bool)[(..., *[None] * (keys.ndim - 1))]
    return jnp.sum(jnp.where(earlier, keys[None] <= keys[:, None], keys[None] < keys[:, None]), axis=1, dtype=int)


def filled(shape: int | tuple[int, ...], value: float = 0, kind: Any = float) -> Any:
    """A NumPy array in JAX's present precision. First states are made of these, which takes no compiled program."""
    return np.full(shape, value, kind if xp.is_numpy else jnp.result_type(kind))


def either(condition: Any, then: T, otherwise: T) -> T:
    """`where` over pytrees."""
    if condition is True:
        return then
    if xp.is_numpy and (count := np.count_nonzero(condition)) in (0, condition.size):
        return then if count else otherwise
    return jax.tree.map(lambda a, b: a if a is b else xp.where(condition, a, b), then, otherwise)


def maybe(condition: Array) -> bool:
    """False only if `condition` is known to hold nowhere, so that work which is masked by it can be left out."""
    return not xp.is_numpy or bool(np.count_nonzero(condition))


def by_platform(cpu: Callable[[], T], accelerator: Callable[[], T]) -> T:
    """`platforms.by_platform`. NumPy takes the CPU's side."""
    return cpu() if xp.is_numpy else platforms.by_platform(cpu, accelerator)


def if_any(predicate: Array, axis_name: Hashable, then: Callable[[], T], otherwise: T) -> T:
    """`lax.cond` that stays a real branch on a CPU under a `vmap` named `axis_name`.

    `then` runs when any run of the batch needs it, and on an accelerator it always runs. So it must give `otherwise`
    for a run whose predicate is false, or something that serves that run as well.
    """
    if xp.is_numpy:
        return then() if predicate else otherwise
    once = jax.jit(lambda: then())  # Both sides share its trace, and so its random numbers.

    def branch() -> T:
        is_needed = predicate if axis_name is None else lax.pmax(predicate.astype(np.int32), axis_name) > 0
        return lax.cond(is_needed, once, lambda: otherwise)

    return platforms.by_platform(branch, once)


def short_loop(
    most: int, going: Callable[[T], Any], body: Callable[[T], T], carry: T, on_an_accelerator: int | None = None
) -> T:
    """`while_loop` for at most this many rounds.

    An accelerator makes all of them, or as many as are given for it, and drops the results that are not wanted.
    """
    once = body if xp.is_numpy else jax.jit(lambda carry: body(carry))  # Both sides share its trace.

    def until_done() -> T:
        counted = while_loop(
            lambda both: going(both[0]) & (both[1] < most), lambda both: (once(both[0]), both[1] + 1), (carry, 0)
        )
        return counted[0]

    def all_rounds() -> T:
        return repeat(on_an_accelerator or most, lambda _, now: either(going(now), once(now), now), carry)

    return by_platform(until_done, all_rounds)


def in_blocks(length: int, going: Callable[[T], Any], body: Callable[[T, Any], T], carry: T) -> T:
    """A traced `while_loop` of which an accelerator tests the condition only after each `length` rounds.

    `body` also gets whether its round is wanted, and must change nothing if it is not.
    """

    def one_by_one() -> T:
        return lax.while_loop(going, lambda now: body(now, True), carry)

    def block(carry: T) -> T:
        return lax.fori_loop(0, length, lambda _, now: body(now, going(now)), carry)

    return one_by_one() if length == 1 else by_platform(one_by_one, lambda: lax.while_loop(going, block, carry))


def while_loop(going: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    if not xp.is_numpy:
        return lax.while_loop(going, body, carry)
    while going(carry):
        carry = body(carry)
    return carry


def repeat(count: int, body: Callable[[Any, T], T], carry: T, unroll: int = 1) -> T:
    """`lax.fori_loop` from 0. An accelerator fuses the kernels of `unroll` rounds."""
    if not xp.is_numpy and unroll == 1:
        return lax.fori_loop(0, count, body, carry)
    if not xp.is_numpy:
        loop = functools.partial(lax.fori_loop, 0, count, jax.jit(lambda k, now: body(k, now)), carry)
        return by_platform(loop, functools.partial(loop, unroll=unroll))
    for i in np.arange(count):
        carry = body(i, carry)
    return carry
