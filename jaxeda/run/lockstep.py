"""Advance runs in lockstep: in pieces that fit memory, and each piece in short chunks of generations.

Between chunks the host looks at the clock, shows progress, saves a checkpoint and hears Ctrl-C. No result depends on
where a chunk ends.
"""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxeda.algorithms.base import State
from jaxeda.hybrid import step
from jaxeda.model.pointwise import raise_unless_from_a_callback
from jaxeda.run import history, placement
from jaxeda.run.compiled_steps import CompiledSteps
from jaxeda.run.mip_rounds import MipRounds
from jaxeda.run.numpy_steps import NumpySteps
from jaxeda.run.plan import Plan
from jaxeda.run.runs import Runs, unstarted

CHUNK_SECONDS = 0.25
SECONDS_TO_COMPILE = 15  # With some to spare.

Piece = NumpySteps | CompiledSteps


def layout(plan: Plan, batch_size: int | None, count: int | None = None) -> tuple[list[Any], int]:
    """The devices to use, and how many runs each takes at a time, of the plan's own or of `count`."""
    count, devices, functions = count or len(plan.keys), list(plan.devices), plan.model.functions
    # The gradient of a callback need not have a batching rule.
    if plan.in_numpy is not None or functions.has_effects or (functions.calls_host and plan.engine.derivatives):
        return devices[:1], 1
    batch_size = min(batch_size or placement.even_share(count, placement.room_for(plan), len(devices)), count)
    return devices[: math.ceil(count / batch_size)], batch_size


class Lockstep:
    """A piece has `size` runs."""

    def __init__(self, plan: Plan, runs: Runs, batch_size: int | None, mip: MipRounds | None = None) -> None:
        self._plan, self._runs, self._mip = plan, runs, mip
        self._devices, per_device = layout(plan, batch_size)
        self.size = per_device * len(self._devices)

    def compile(self) -> None:
        """Compile now what `run` will need."""
        self._piece(0)

    def _index(self, start: int) -> Any:
        """The last piece repeats its last run, so that every piece has the same program."""
        return np.minimum(start + np.arange(self.size), len(self._plan.keys) - 1)

    def _piece(self, start: int) -> Piece:
        plan, runs, index = self._plan, self._runs, self._index(start)
        carried = unstarted(plan, index)
        if runs.resumable:
            carried = jax.tree.map(lambda leaf: leaf[index], (runs.state, runs.history))
        if carried[0].generation[0] < plan.numpy_generations:
            return NumpySteps(plan, index, carried)
        return self._compiled(start, carried)

    def _compiled(self, start: int, carried: Any) -> CompiledSteps:
        self._runs.log.begin("compiling")
        return CompiledSteps(self._plan, self._index(start), carried, self._devices)

    def run(self, start: int, deadline: float, watch: Callable[[], None]) -> None:
        """Take the piece that begins with run `start` to its end, or to `deadline`."""
        runs, own, piece = self._runs, slice(start, start + self.size), self._piece(start)
        generation, length, now = int(runs.state.generation[own].max()), 1, time.perf_counter()
        started = now, int(runs.state.evaluations[own].max())
        try:
            while True:
                if isinstance(piece, NumpySteps) and self._is_time_to_compile(generation, deadline - now):
                    piece, length = self._compiled(start, piece.carried), 1
                runs.log.begin("steps")
                began, stop = time.perf_counter(), self._pause(start, generation, length)
                piece, reached = self._advance(piece, start, generation, stop, deadline)
                now = time.perf_counter()
                pace = (reached - generation) / max(now - began, 1e-6)
                generation, length = reached, max(int(pace * min(CHUNK_SECONDS, deadline - now)), 1)
                self._fetch(piece, own, whole=runs.resumable)
                self._pace(piece, started, (now, int(runs.state.evaluations[own].max())), deadline)
                if runs.log.verbose:
                    runs.report(self._found_by(piece, own))
                if now < deadline and self._take_turns(piece, own, deadline, watch):
                    now = time.perf_counter()
                    self._fetch(piece, own, whole=runs.resumable)
                watch()
                if now >= deadline or runs.are_finished(own) or runs.stopped == "interrupted":
                    return
        finally:
            self._fetch(piece, own, whole=True)

    def _pace(self, piece: Piece, then: tuple[float, int], now: tuple[float, int], deadline: float) -> None:
        """Tell the algorithm when to expect the end, from the evaluations at two times. An exact resume forbids it."""
        if deadline < math.inf and isinstance(piece, CompiledSteps) and not self._runs.resumable:
            rate = (now[1] - then[1]) / max(now[0] - then[0], 1e-6)
            if paced := self._plan.engine.paced(now[1] + rate * max(deadline - now[0], 0)):
                piece.use(paced)

    def _found_by(self, piece: Piece, own: slice) -> str:
        search, leader = piece.carried[0].search, self._runs.leader - own.start
        is_known = isinstance(search, step.Search) and 0 <= leader < self.size
        return step.SOURCES[np.asarray(search.found_by)[leader]] if is_known else self._plan.name

    def _take_turns(self, piece: Piece, own: slice, deadline: float, watch: Callable[[], None]) -> bool:
        """Give a round to the MIP search of each run that is due or done, and say whether there was any."""
        runs, state = self._runs, self._runs.state
        ready = [run for run, due in runs.due(own).items() if state.done[run] or state.generation[run] >= due]
        if self._mip is None or runs.stopped == "interrupted" or not ready:
            return False
        carried = jax.tree.map(np.array, piece.carried)
        for run in ready:
            self._mip.take_turn(run, carried, run - own.start, deadline, watch)
        piece.load(carried)
        return True

    def _is_time_to_compile(self, generation: int, seconds_left: float) -> bool:
        """Compiling cannot be cut short, so a run near its time limit goes without, unless it is to resume exactly."""
        affordable = seconds_left > SECONDS_TO_COMPILE or self._runs.resumable
        wanted = generation == self._plan.numpy_generations and not self._runs.state.done.all()
        return wanted and affordable and not self._runs.error

    def _pause(self, start: int, generation: int, length: int) -> int:
        """The generation at which the next chunk ends."""
        if self._plan.is_on_an_accelerator:
            length += -length % self._plan.engine.block
        stop: float = min([generation + length, *self._runs.due(slice(start, start + self.size)).values()])
        if start == 0 and self._runs.populations is not None:
            stop = min(stop, 1 << generation.bit_length())
        return int(min(stop, self._plan.numpy_generations) if generation < self._plan.numpy_generations else stop)

    def _advance(self, piece: Piece, start: int, generation: int, stop: int, deadline: float) -> tuple[Piece, int]:
        """The piece to go on with, and the generation that it reached.

        An error from a model's callback ends a compiled program. From the generation before it, the runs go on in
        NumPy if they can, where only the point in question is lost, or else as their engine says.
        """
        try:
            return piece, piece.advance(stop, deadline)
        except (RuntimeError, ValueError) as error:
            raise_unless_from_a_callback(error)
            if stop > generation + 1:
                return self._advance(piece, start, generation, (generation + stop) // 2, deadline)
            if self._plan.engine.runs_in_numpy and isinstance(piece, CompiledSteps):
                in_numpy = NumpySteps(self._plan.wholly_in_numpy(), self._index(start), piece.carried)
                return self._advance(in_numpy, start, generation, stop, deadline)
            self._runs.error = self._runs.error or error
            if not self._recovers(piece):
                self._runs.stopped = "interrupted"
            return piece, generation
        finally:
            if isinstance(piece, NumpySteps):
                self._runs.error = self._runs.error or piece.error

    def _recovers(self, piece: Piece) -> bool:
        states, slots = jax.tree.map(np.array, piece.carried)
        state = self._plan.engine.after_error(jax.tree.map(lambda leaf: leaf[0], states)) if self.size == 1 else None
        if state is not None:
            piece.load((jax.tree.map(lambda new, old: np.asarray(new, old.dtype)[None], state, states), slots))
        return state is not None

    def _fetch(self, piece: Piece, own: slice, whole: bool) -> None:
        """Copy to the host all that is kept, or else just what the loop and a progress bar look at."""
        (state, slots), runs = piece.carried, self._runs
        if own.start == 0 and runs.populations is not None:
            generation = int(np.asarray(state.generation)[0])
            history.keep(runs.populations, generation, lambda: np.asarray(self._plan.engine.members(state))[0])
        if not runs.resumable:
            state = state._replace(search=None)
        pair = ((runs.state, runs.history), (state, slots)) if whole else (_watched(runs.state), _watched(state))
        for host, device in zip(*map(jax.tree.leaves, pair), strict=True):
            host[own] = np.asarray(device)[: len(host[own])]


def _watched(state: State) -> tuple[Any, ...]:
    return state.done, state.generation, state.evaluations, state.best.objective, state.best.violation, state.bound
