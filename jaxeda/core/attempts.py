"""Call a user's plain function, here or in a worker. This module imports no jax, so that a worker starts at once."""

import contextlib
import copy
import pickle
import signal
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple


class Failure(NamedTuple):
    """What a call raised. The exception itself may not survive the way from a worker, but its traceback's text does."""

    summary: str
    details: str = ""


class Attempt:
    """`function(v, *more)`, which returns a `Failure` in the place of raising. Any pickler can send it, lambdas too.

    What it returns is a copy, since the function may fill the same array again.
    """

    def __init__(self, function: Callable[..., Any], *more: Any) -> None:
        self._call, self._pickled = (function, *more), b""

    def __call__(self, v: Any) -> Any:
        function, *more = self._call
        try:
            returned = function(v, *more)
        except (Exception, SystemExit) as error:
            if _is_from_a_signal_handler(error):
                raise
            lines = [line.strip() for line in f"{type(error).__name__}: {error}".splitlines()]
            is_wrapped = "callback" in lines[0].lower()  # XLA passes on what a callback raised as text.
            summary = next((line for line in lines[::-1] if "Error" in line and is_wrapped), lines[0])
            if is_wrapped and any("KeyboardInterrupt" in line for line in lines):
                raise KeyboardInterrupt from None
            return Failure(summary, traceback.format_exc())
        with contextlib.suppress(Exception):  # What cannot be copied holds no numbers, and is refused later.
            return copy.deepcopy(returned)
        return returned

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        self._pickled = self._pickled or cloudpickle.dumps(self._call)
        return _received, (self._pickled,)


def _is_from_a_signal_handler(error: BaseException) -> bool:
    """A handler that calls `sys.exit()`, as for SIGTERM, means the whole program and not the call it broke into."""
    if not isinstance(error, SystemExit):
        return False
    handlers = {getattr(signal.getsignal(number), "__code__", None) for number in (signal.SIGTERM, signal.SIGINT)}
    return any(frame.f_code in handlers for frame, _ in traceback.walk_tb(error.__traceback__))


_last: dict[bytes, Attempt] = {}  # A worker keeps its function, and so whatever that has loaded.


def _received(pickled: bytes) -> Attempt:
    if (attempt := _last.get(pickled)) is None:
        _last.clear()
        attempt = _last[pickled] = Attempt(*pickle.loads(pickled))
    return attempt
