"""The host loop. It cuts runs into pieces that fit memory, and advances each piece in short chunks.

Between chunks it looks at the clock, shows progress, saves a checkpoint and hears Ctrl-C. No result depends on where
a chunk ends.
"""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxeda import arrays
from jaxeda.algorithms.base import State
from jaxeda.run import history
from jaxeda.run.compiled_steps import CompiledSteps
from jaxeda.run.host_model import raise_unless_from_a_callback
from jaxeda.run.mip_rounds import MipRounds
from jaxeda.run.numpy_steps import NumpySteps
from jaxeda.run.plan import Task, wholly_in_numpy
from jaxeda.run.runs import Runs, put, run_of, unstarted

CHUNK_SECONDS = 0.25
_SECONDS_TO_COMPILE = 15  # With some to spare.
# A CPU is quickest while a piece stays near its caches. An accelerator wants all the work that it can hold.
_BYTES_PER_DEVICE = {"cpu": 2**21}
_BYTES_PER_ACCELERATOR = 2**30


def room_on(device: Any, task: Task) -> int:
    """For how many runs at a time."""
    state = sum(leaf.nbytes for leaf in jax.tree.leaves(unstarted(task, [0])[0]))
    per_run = 4 * state + task.bytes_of_own_args + 8 * task.engine.width(task.model)
    return int(max(_BYTES_PER_DEVICE.get(device.platform, _BYTES_PER_ACCELERATOR) // per_run, 1))


def plan(task: Task, batch_size: int | None) -> tuple[list[Any], int]:
    """The devices to use, and how many runs each takes at a time."""
    count, devices = len(task.keys), arrays.devices()
    if task.in_numpy is not None or task.model.functions.has_effects:
        return devices[:1], 1
    if batch_size is None:
        room = room_on(devices[0], task)
        pieces = math.ceil(count / (room * len(devices)))
        batch_size = math.ceil(count / (pieces * len(devices)))
    batch_size = min(batch_size, count)
    return devices[: math.ceil(count / batch_size)], batch_size


class Loop:
    """Takes `runs` to their end, or until `deadline` on the `time.perf_counter` clock."""

    def __init__(
        self,
        task: Task,
        runs: Runs,
        batch_size: int | None,
        deadline: float = math.inf,
        partnership: MipRounds | None = None,
    ) -> None:
        self._task, self._runs, self._deadline, self._partnership = task, runs, deadline, partnership
        self._devices, per_device = plan(task, batch_size)
        self._size = per_device * len(self._devices)

    def compile(self) -> None:
        """Compile now what `run` will need."""
        self._piece(0)

    def run(self, after_chunk: Callable[[Runs], None] = lambda runs: None) -> Runs:
        starts = range(0, len(self._task.keys), self._size)
        for done, start in enumerate(starts):
            if not self._runs.are_finished(slice(start, start + self._size)):
                self._run_piece(start, len(starts) - done, after_chunk)
        return self._runs

    def _index(self, start: int) -> Any:
        """The last piece repeats its last run, so that every piece has the same program."""
        return np.minimum(start + np.arange(self._size), len(self._task.keys) - 1)

    def _piece(self, start: int) -> NumpySteps | CompiledSteps:
        task, runs, index = self._task, self._runs, self._index(start)
        carried = unstarted(task, index)
        if runs.resumable:
            carried = jax.tree.map(lambda leaf: leaf[index], (runs.state, runs.history))
        if carried[0].generation[0] < task.numpy_generations:
            return NumpySteps(task, index, carried)
        return CompiledSteps(task, index, carried, self._devices)

    def _run_piece(self, start: int, pieces_left: int, after_chunk: Callable[[Runs], None]) -> None:
        runs, own, piece = self._runs, slice(start, start + self._size), self._piece(start)
        now = time.perf_counter()
        deadline = now + (self._deadline - now) / pieces_left
        generation, length, state = int(runs.state.generation[own].max()), 1, runs.state
        while True:
            try:
                if isinstance(piece, NumpySteps) and self._is_time_to_compile(generation, deadline - now):
                    piece, length = CompiledSteps(self._task, self._index(start), piece.carried, self._devices), 1
                began, stop = time.perf_counter(), self._pause(start, generation, length)
                piece, reached = self._advanced(piece, start, generation, stop, deadline)
                now = time.perf_counter()
                pace = (reached - generation) / max(now - began, 1e-6)
                generation, length = reached, max(int(pace * min(CHUNK_SECONDS, deadline - now)), 1)
                self._fetch(piece, own, whole=runs.resumable)
                if now < deadline and self._take_turns(piece, own, deadline, lambda: after_chunk(runs)):
                    now = time.perf_counter()
                    self._fetch(piece, own, whole=runs.resumable)
                after_chunk(runs)
            except KeyboardInterrupt:
                self._fetch(piece, own, whole=True)
                if not state.generation[own].all():
                    raise
                runs.stopped = "interrupted"
            if now >= deadline and not state.done[own].all():
                runs.stopped = runs.stopped or "time_limit"
            if now >= deadline or runs.are_finished(own) or runs.stopped == "interrupted":
                return None if runs.resumable else self._fetch(piece, own, whole=True)

    def _take_turns(
        self, piece: NumpySteps | CompiledSteps, own: slice, deadline: float, meanwhile: Callable[[], None]
    ) -> bool:
        """Give a round to the MIP search of each run that is due or done, and say whether there was any."""
        runs, state = self._runs, self._runs.state
        ready = [run for run, due in runs.due(own).items() if state.done[run] or state.generation[run] >= due]
        if self._partnership is None or runs.stopped == "interrupted" or not ready:
            return False
        states, slots = carried = jax.tree.map(np.array, piece.carried)
        for run in ready:
            after = self._partnership.turn(run, run_of(states, run - own.start), deadline, meanwhile)
            put(states, run - own.start, after)
            history.record(slots[run - own.start], after)
        piece.load(carried)
        return True

    def _is_time_to_compile(self, generation: int, seconds_left: float) -> bool:
        """Compiling cannot be cut short, so a run near its time limit goes without, unless it is to resume exactly."""
        affordable = seconds_left > _SECONDS_TO_COMPILE or self._runs.resumable
        wanted = generation == self._task.numpy_generations and not self._runs.state.done.all()
        return wanted and affordable and not self._runs.error

    def _pause(self, start: int, generation: int, length: int) -> int:
        """The generation at which the next chunk ends."""
        stop: float = min([generation + length, *self._runs.due(slice(start, start + self._size)).values()])
        if start == 0 and self._runs.populations is not None:
            stop = min(stop, 1 << generation.bit_length())
        return int(min(stop, self._task.numpy_generations) if generation < self._task.numpy_generations else stop)

    def _advanced(
        self, piece: NumpySteps | CompiledSteps, start: int, generation: int, stop: int, deadline: float
    ) -> tuple[NumpySteps | CompiledSteps, int]:
        """The piece to go on with, and the generation that it reached.

        An error from a model's callback ends a compiled program. From the generation before it, the runs go on in
        NumPy if they can, where only the point in question is lost.
        """
        try:
            return piece, piece.advance(stop, deadline)
        except (RuntimeError, ValueError) as error:
            raise_unless_from_a_callback(error)
            if stop > generation + 1:
                return self._advanced(piece, start, generation, (generation + stop) // 2, deadline)
            if self._task.engine.runs_in_numpy and isinstance(piece, CompiledSteps):
                eager = NumpySteps(wholly_in_numpy(self._task), self._index(start), piece.carried)
                return self._advanced(eager, start, generation, stop, deadline)
            self._runs.error, self._runs.stopped = error, "interrupted"
            return piece, generation
        finally:
            if isinstance(piece, NumpySteps):
                self._runs.error = self._runs.error or piece.error

    def _fetch(self, piece: NumpySteps | CompiledSteps, own: slice, whole: bool) -> None:
        """Copy to the host all that is kept, or else just what the loop and a progress bar look at."""
        (state, slots), runs = piece.carried, self._runs
        if own.start == 0 and runs.populations is not None:
            generation = int(np.asarray(state.generation)[0])
            history.keep(
                runs.populations, generation, lambda: np.asarray(self._task.engine.members(piece.carried[0]))[0]
            )
        if not runs.resumable:
            state = state._replace(search=None)
        pair = ((runs.state, runs.history), (state, slots)) if whole else (_watched(runs.state), _watched(state))
        for host, device in zip(*map(jax.tree.leaves, pair), strict=True):
            host[own] = np.asarray(device)[: len(host[own])]


def _watched(state: State) -> tuple[Any, ...]:
    return state.done, state.generation, state.evaluations, state.best.objective, state.best.violation
