"""JAX's settings for a solve, as scopes, so that jaxeda changes nothing for the rest of a program."""

import contextlib
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.experimental
import numpy as np

from jaxeda.core.internals import own_conversions

_LOCK = threading.Lock()
_found: list[bool] = []  # The setting that each open scope of `for_callbacks` found, oldest first.
_thread = threading.local()
_trace_context = jax.make_user_context(None)


@contextlib.contextmanager
def precision(x64: bool) -> Iterator[None]:
    """A scope, for this thread, in which JAX computes in float64, or else in float32."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # The latter in jax 0.7.
    with home.enable_x64(x64), own_conversions():
        yield


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """`precision(True)`, with JAX's defaults for the caller's other settings that would stop a search."""
    with contextlib.ExitStack() as scopes:
        if not hasattr(_thread, "callers_x64"):
            _thread.callers_x64 = _is_x64()
            scopes.callback(delattr, _thread, "callers_x64")
        for scope in (
            precision(True),
            jax.disable_jit(False),
            jax.debug_nans(False),
            jax.debug_infs(False),
            jax.transfer_guard("allow"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            scopes.enter_context(scope)
        if not jax.sharding.get_abstract_mesh().empty:
            scopes.enter_context(jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ())))
        yield


@contextlib.contextmanager
def exact_products() -> Iterator[None]:
    """A scope for tracing our own matrix products. A TPU or a newer GPU would round their float32 factors."""
    with jax.default_matmul_precision("highest"):
        yield


def without_kept_traces() -> contextlib.AbstractContextManager[Any]:
    """A scope in which JAX traces every function anew."""
    return _trace_context(object())


def callers_precision_is_float32() -> bool:
    """Outside `float64`."""
    return not getattr(_thread, "callers_x64", _is_x64())


@contextlib.contextmanager
def for_callbacks(calls_host: bool) -> Iterator[None]:
    """float64 for the whole process, if the model calls the host.

    XLA may run a callback on a thread of its own, where JAX would round its arguments and its result to float32.
    """
    if not calls_host:
        yield
        return
    with _LOCK:
        _found.append(_found[0] if _found else _process_setting())
        if len(_found) == 1:
            jax.config.update("jax_enable_x64", True)
    try:
        yield
    finally:
        with _LOCK:
            setting = _found.pop()
            if not _found:
                jax.config.update("jax_enable_x64", setting)


def _is_x64() -> bool:
    return bool(jax.dtypes.canonicalize_dtype(float) == np.float64)


def _process_setting() -> bool:
    with ThreadPoolExecutor(1) as fresh:  # Only a thread outside any scope sees it.
        return fresh.submit(_is_x64).result()
