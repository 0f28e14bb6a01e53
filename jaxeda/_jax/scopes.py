"""JAX's settings for a solve, as scopes, so that jaxeda changes nothing for the rest of a program."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.experimental
import numpy as np
from jax._src import dtypes

_LOCK = threading.Lock()
_found: list[bool] = []  # The setting that each open scope of `for_callbacks` found, oldest first.
_converters: list[Callable[[Any], Any]] = []  # The same for `_own_conversions`.
_thread = threading.local()


@contextlib.contextmanager
def precision(x64: bool) -> Iterator[None]:
    """A scope, for this thread, in which JAX computes in float64, or else in float32."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # The latter in jax 0.7.
    with home.enable_x64(x64), _own_conversions():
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


def callers_precision_is_float32() -> bool:
    """Outside `float64`."""
    return not getattr(_thread, "callers_x64", _is_x64())


@contextlib.contextmanager
def _own_conversions() -> Iterator[None]:
    """Keep this thread's conversions of NumPy arrays apart from those of the rest of the program.

    Newer versions of JAX remember by its identity what an array became, in whichever precision came first, for as
    long as any trace holds the result. So here JAX is shown a view of each array, which has an identity of its own.
    """
    outer, _thread.views = getattr(_thread, "views", None), {}
    with _LOCK:
        convert: Any = _converters[0] if _converters else getattr(dtypes, "canonicalize_value", None)
        _converters.append(convert)
        if convert is not None and len(_converters) == 1:
            dtypes.canonicalize_value = lambda value: convert(_view(value) if type(value) is np.ndarray else value)
    try:
        yield
    finally:
        _thread.views = outer
        with _LOCK:
            if (original := _converters.pop()) is not None and not _converters:
                dtypes.canonicalize_value = original


def _view(array: Any) -> Any:
    """The same view for each use of a large array, or a trace would hold a copy for each."""
    views = getattr(_thread, "views", None)
    if views is None:
        return array
    if len(views) > 64:
        views.clear()
    return views.setdefault(id(array), (array, array.view()))[1]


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
