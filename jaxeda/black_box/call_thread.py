"""A thread for calls in this process, so that a time limit holds even if one never returns."""

import contextlib
import contextvars
import ctypes
import math
import queue
import re
import threading
from collections.abc import Callable
from typing import Any

from jaxeda._jax.scopes import is_x64, precision
from jaxeda.attempts import Abandoned, Failure

# What sqlite3, signal, Tk and COM say when they are used from another thread than their own.
_OF_A_WRONG_THREAD = re.compile(r"(same|main|different) thread|CoInitialize")


class CallThread:
    """Without a time limit, or for a function that refuses the thread, calls are made by the caller itself."""

    def __init__(self) -> None:
        self._thread: threading.Thread | None = None
        self._is_refused = False

    def call(self, function: Callable[[], Any], seconds: float) -> Any:
        """It raises TimeoutError if there is no result within `seconds`."""
        if seconds <= 0:
            raise TimeoutError
        if seconds == math.inf or self._is_refused:
            return function()
        if self._thread is None:
            self._jobs, self._results = queue.SimpleQueue[Any](), queue.SimpleQueue[Any]()
            arguments = _serve, self._jobs, self._results, is_x64()
            self._thread = threading.Thread(target=contextvars.copy_context().run, args=arguments, daemon=True)
            self._thread.start()
        self._jobs.put(function)
        try:
            returned, error = self._results.get(timeout=min(seconds, threading.TIMEOUT_MAX))
        except BaseException as cause:
            # The call stops when it next runs a line of Python.
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(self._thread.ident or 0), ctypes.py_object(Abandoned)
            )
            self.close()
            raise TimeoutError if isinstance(cause, queue.Empty) else cause from None
        if error is not None:
            raise error
        return returned

    def is_refused_by(self, returned: Any) -> bool:
        """Whether a call has failed for being on this thread. It is then to be made again."""
        if self._thread is None or not (isinstance(returned, Failure) and _OF_A_WRONG_THREAD.search(returned.summary)):
            return False
        self.close()
        self._is_refused = True
        return True

    def close(self) -> None:
        if self._thread is not None:
            self._jobs.put(None)
        self._thread = None


def _serve(jobs: queue.SimpleQueue[Any], results: queue.SimpleQueue[Any], x64: bool) -> None:
    with contextlib.suppress(Abandoned), precision(x64):
        for function in iter(jobs.get, None):
            try:
                results.put((function(), None))
            except BaseException as error:
                results.put((None, error))
