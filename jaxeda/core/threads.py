"""The threads that jaxeda starts."""

import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

ABANDONED: weakref.WeakSet[threading.Thread] = weakref.WeakSet()  # Busy in a library, with work that nobody wants.


def pool(threads: int) -> ThreadPoolExecutor:
    """A pool whose threads have the caller's `jax.default_device`, which a thread does not inherit."""
    import jax  # The command line imports this module before it needs jax.

    device, scopes = jax.default_device.value, []

    def enter() -> None:
        scopes.append(scope := jax.default_device(device))  # It is kept, or it might end when it is collected.
        scope.__enter__()

    return ThreadPoolExecutor(threads, initializer=enter)
