"""Make the calls: in this process, in several, through a map-like callable, or on Dask."""

import contextlib
import functools
import numbers
import pickle
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any, NamedTuple

from jaxeda import platforms
from jaxeda.attempts import Attempt, Failure
from jaxeda.errors import InputError, whole_number
from jaxeda.run import cluster

Finished = Iterator[tuple[int, Any]]  # The position of each input, and what its call returned, as they end.
MayGoOn = Callable[[], bool]

_LEAST_WIDTH_OF_A_MAP = 4  # It does not tell how many workers it has.
_IDLE_SECONDS = 120  # After which a worker ends, as it must if its parent was killed.


class Caller(NamedTuple):
    """`each` starts no further call once its second argument says no. `width` calls go side by side."""

    each: Callable[[list[Any], MayGoOn], Finished]
    width: int


@contextlib.contextmanager
def caller(attempt: Attempt, workers: Any, scheduler: Any, is_watched: bool) -> Iterator[Caller]:
    """With `is_watched`, a map gets one round of calls at a time, since it cannot be stopped or looked into."""
    if workers is not None and scheduler is not None:
        raise InputError("give workers or scheduler, but not both")
    if hasattr(client := scheduler or workers, "get_executor"):
        yield _on_dask(attempt, client)
    elif scheduler is not None:
        cluster.require_dask(None, scheduler)
        with cluster.client(None, scheduler) as client:
            yield _on_dask(attempt, client)
    elif callable(workers):
        width = max(platforms.cores(), _LEAST_WIDTH_OF_A_MAP)
        yield Caller(functools.partial(_mapped, attempt, workers, width if is_watched else 0), width)
    elif (count := _count_of(workers)) == 1:
        yield Caller(functools.partial(_mapped, attempt, map, 1), 1)
    else:
        _require_shipping(attempt)
        with contextlib.ExitStack() as stack:
            processes = [stack.enter_context(contextlib.closing(_Process())) for _ in range(count)]
            yield Caller(functools.partial(_submitted, attempt, processes), count)


def _count_of(workers: Any) -> int:
    if not isinstance(workers, numbers.Real | None):
        raise InputError(f"workers must be a count, a callable like map, or a Dask client, not {workers!r}")
    return 1 if workers is None else platforms.cores() if workers == -1 else whole_number("workers", workers, 1)


def _require_shipping(attempt: Attempt) -> None:
    try:
        pickle.dumps(attempt)
    except Exception as error:
        raise InputError(
            f"the function cannot be sent to workers ({error}); open what it needs inside it, "
            "or use threads, with workers=ThreadPoolExecutor().map"
        ) from None


def _on_dask(attempt: Attempt, client: Any) -> Caller:
    _require_shipping(attempt)
    client.wait_for_workers(1)
    width = sum(client.nthreads().values())
    return Caller(functools.partial(_submitted, attempt, [client.get_executor(pure=False)] * width), width)


def _mapped(attempt: Attempt, mapper: Any, chunk: int, inputs: list[Any], may_go_on: MayGoOn) -> Finished:
    for first in range(0, len(inputs), chunk := chunk or len(inputs) or 1):
        if not may_go_on():
            return
        part = inputs[first : first + chunk]
        try:
            yield from zip(range(first, first + len(part)), mapper(attempt, part), strict=True)
        except ValueError as error:
            raise InputError(f"workers must give one result for each input, as map does ({error})") from error


def _submitted(attempt: Attempt, executors: list[Any], inputs: list[Any], may_go_on: MayGoOn) -> Finished:
    """Each executor has one call at a time, so that none waits in a queue when the time is up."""
    idle, left, running = list(executors), list(enumerate(inputs))[::-1], dict[Any, tuple[int, Any]]()
    while True:
        while idle and left and may_go_on():
            (position, v), executor = left.pop(), idle.pop()
            running[executor.submit(attempt, v)] = position, executor
        if not running:
            return
        for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
            position, executor = running.pop(future)
            idle.append(executor)
            try:
                returned = future.result()
            except (Exception, SystemExit) as error:  # The worker has died, or its result could not be sent.
                returned = Failure(f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}")
            yield position, returned


class _Process:
    """One worker, which is started again if it dies. A crash then costs only the call that caused it."""

    def __init__(self) -> None:
        self._executor: Any = None

    def submit(self, attempt: Attempt, v: Any) -> Any:
        import loky

        with contextlib.suppress(loky.BrokenProcessPool):
            if self._executor is not None:
                return self._executor.submit(attempt, v)
        self.close()
        self._executor = loky.ProcessPoolExecutor(1, timeout=_IDLE_SECONDS)
        return self._executor.submit(attempt, v)

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
