"""float64 as a scope, so that importing jaxeda changes nothing for the rest of a program."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import jax
import jax.experimental

_LOCK = threading.Lock()
_found: list[bool] = []  # The setting that each open scope of `for_callbacks` found, oldest first.


def float64() -> AbstractContextManager[Any]:
    """A scope, for this thread, in which JAX computes in float64."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # The latter in jax 0.7.
    return home.enable_x64(True)


@contextmanager
def for_callbacks(calls_host: bool) -> Iterator[None]:
    """float64 for the whole process, if the model calls the host.

    XLA may run a callback on a thread of its own, where JAX would round its arguments and its result to float32.
    """
    if not calls_host:
        yield
        return
    with _LOCK, ThreadPoolExecutor(1) as fresh:  # Only a thread outside any scope sees the process's own setting.
        _found.append(fresh.submit(getattr, jax.config, "jax_enable_x64").result())
        jax.config.update("jax_enable_x64", True)
    try:
        yield
    finally:
        with _LOCK:
            jax.config.update("jax_enable_x64", _found.pop())
