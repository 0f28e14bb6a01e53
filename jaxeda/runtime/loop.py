"""The only host loop. It cuts runs into pieces that fit memory, and each piece into short compiled chunks.

Between chunks it looks at the clock, shows progress, saves a checkpoint and hears Ctrl-C. No result depends on where
a chunk ends.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxeda.algorithms.base import State
from jaxeda.model.variables import Floats
from jaxeda.runtime import history
from jaxeda.runtime.program import Layout, Piece, Runs, Task, unstarted

CHUNK_SECONDS = 0.25
# A CPU is quickest while a piece stays near its caches. An accelerator wants all the work that it can hold.
_BYTES_PER_DEVICE = {"cpu": 2**21}
_BYTES_PER_ACCELERATOR = 2**30


@dataclass
class Work:
    """All runs of a solve, on the host. `stopped` says why some are unfinished: "time_limit" or "interrupted".

    With `snapshots`, `populations` gets the first run's members at generations 1, 2, 4, ... and the last.
    """

    runs: Runs
    snapshots: bool
    populations: dict[int, Floats] = field(default_factory=dict)
    stopped: str | None = None


def new_work(task: Task, layout: Layout, resumable: bool = False, snapshots: bool = False) -> Work:
    """Only resumable work keeps each algorithm's own state, which is most of the memory."""
    runs = unstarted(task, layout, np.arange(len(task.keys)))
    if not resumable:
        runs = runs._replace(state=runs.state._replace(search=None))
    return Work(jax.tree.map(lambda leaf: np.array(leaf, order="C"), runs), snapshots)


def plan(task: Task, layout: Layout, batch_size: int | None) -> tuple[list[Any], int]:
    """The devices to use, and how many runs each takes at a time."""
    count, devices = len(task.keys), jax.local_devices()
    if batch_size is None:
        state = sum(leaf.nbytes for leaf in jax.tree.leaves(unstarted(task, layout, [0]).state))
        data = sum(leaf[0].nbytes for leaf in jax.tree.leaves(task.model.args)) if layout.own_args else 0
        per_run = 4 * state + data + 8 * task.algorithm._width(task.model)
        room = max(_BYTES_PER_DEVICE.get(devices[0].platform, _BYTES_PER_ACCELERATOR) // per_run, 1)
        pieces = math.ceil(count / (room * len(devices)))
        batch_size = math.ceil(count / (pieces * len(devices)))
    batch_size = min(batch_size, count)
    return devices[: math.ceil(count / batch_size)], batch_size


class Loop:
    """Runs `work` to its end, or until `deadline` on the `time.monotonic` clock."""

    def __init__(self, task: Task, layout: Layout, work: Work, batch_size: int | None, deadline: float) -> None:
        self.task, self._layout, self._work, self._deadline = task, layout, work, deadline
        self._devices, per_device = plan(task, layout, batch_size)
        self._size = per_device * len(self._devices)

    def compile(self) -> None:
        """Compile now what `run` will need."""
        self._piece(0)

    def run(self, after_chunk: Callable[[Work], None] = lambda work: None) -> Work:
        starts = range(0, len(self.task.keys), self._size)
        for done, start in enumerate(starts):
            self._run_piece(start, len(starts) - done, after_chunk)
        return self._work

    def _piece(self, start: int) -> Piece:
        # The last piece repeats its last run, so that every piece has the same program.
        index, kept = np.minimum(start + np.arange(self._size), len(self.task.keys) - 1), self._work.runs
        resumable = kept.state.search is not None
        runs = jax.tree.map(lambda leaf: leaf[index], kept) if resumable else unstarted(self.task, self._layout, index)
        return Piece(self.task, self._layout, index, runs, self._devices)

    def _run_piece(self, start: int, pieces_left: int, after_chunk: Callable[[Work], None]) -> None:
        work, own = self._work, slice(start, start + self._size)
        state = work.runs.state
        if state.done[own].all():
            return None
        piece = self._piece(start)
        now = time.monotonic()
        deadline = now + (self._deadline - now) / pieces_left
        generation, length = int(state.generation[own].max()), 1
        resumable = state.search is not None
        while True:
            try:
                stop = generation + length
                if start == 0 and work.snapshots:
                    stop = min(stop, 1 << generation.bit_length())
                began = time.monotonic()
                piece.advance(stop)
                now = time.monotonic()
                seconds = min(CHUNK_SECONDS, deadline - now)
                length = max(int(seconds * (stop - generation) / max(now - began, 1e-6)), 1)
                generation = stop
                self._fetch(piece, own, whole=resumable)
                after_chunk(work)
            except KeyboardInterrupt:
                self._fetch(piece, own, whole=True)
                if not state.generation[own].all():
                    raise
                work.stopped = "interrupted"
            if now >= deadline and not state.done[own].all():
                work.stopped = work.stopped or "time_limit"
            if now >= deadline or state.done[own].all() or work.stopped == "interrupted":
                return None if resumable else self._fetch(piece, own, whole=True)

    def _fetch(self, piece: Piece, own: slice, whole: bool) -> None:
        """Copy to the host all that is kept, or else just what the loop and a progress bar look at."""
        runs, kept = piece.runs, self._work.runs
        if own.start == 0 and self._work.snapshots:
            generation = int(np.asarray(runs.state.generation)[0])
            history.keep(
                self._work.populations, generation, lambda: np.asarray(self.task.algorithm._population(runs.state))[0]
            )
        if kept.state.search is None:
            runs = runs._replace(state=runs.state._replace(search=None))
        pair = (kept, runs) if whole else (_watched(kept.state), _watched(runs.state))
        for host, device in zip(*map(jax.tree.leaves, pair), strict=True):
            host[own] = np.asarray(device)[: len(host[own])]


def _watched(state: State) -> tuple[Any, ...]:
    return state.done, state.generation, state.evaluations, state.best.objective, state.best.violation
