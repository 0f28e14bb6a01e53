"""The one compiled program of a solve: advance a piece of runs, on all devices, up to a given generation."""

import functools
import threading
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxeda.algorithms.base import Algorithm, State
from jaxeda.model.model import Model
from jaxeda.model.precision import for_callbacks
from jaxeda.runtime import history
from jaxeda.runtime.compiler import compiled

# Python runs one thread at a time, so two that trace together both finish late, and miss each other's caches.
_TRACING = threading.RLock()


class Task(NamedTuple):
    """What runs are to do. `keys` has a leading run axis, and so may `algorithm`'s numbers and `model.args`."""

    algorithm: Algorithm
    model: Model
    keys: Any
    budget: Any
    x0: Any


class Layout(NamedTuple):
    """Which of a task's optional parts differ from run to run, and whether runs keep a history."""

    own_parameters: bool = False
    own_args: bool = False
    history: bool = True

    def axes(self, task: Task) -> Task:
        """For each leaf of `task`, whether it has a run axis."""

        def mark(tree: Any, own: bool) -> Any:
            return jax.tree.map(lambda _: own, tree)

        model = mark(task.model, False).with_args(mark(task.model.args, self.own_args))
        return Task(mark(task.algorithm, self.own_parameters), model, True, False, False)


class Runs(NamedTuple):
    """Runs side by side."""

    state: State
    history: Any


def _of_run(task: Task, layout: Layout, index: Any) -> Task:
    return jax.tree.map(lambda leaf, own: leaf[index] if own else leaf, task, layout.axes(task))


def unstarted(task: Task, layout: Layout, index: Any) -> Runs:
    """The runs with these numbers before their first generation, on the host. The arrays may be read-only views."""

    def first_state(run: int) -> State:
        own = _of_run(task, layout, run)
        return jax.tree.map(np.asarray, own.algorithm._init(own.model, own.keys, own.budget, own.x0))

    if layout.own_parameters:
        state = jax.tree.map(lambda *leaves: np.stack(leaves), *map(first_state, index))
    else:
        state = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (len(index), *leaf.shape)), first_state(0))
    slots = np.broadcast_to(0.0, (len(index), history.SLOTS if layout.history else 0, history.COLUMNS))
    return Runs(state._replace(stream=task.keys[index]), slots)


def _stepped(task: Task, layout: Layout, state: State) -> State:
    if len(task.keys) == 1:  # Without vmap, a single run traces sooner and keeps all its branches.
        own = _of_run(task, layout, 0)
        after = own.algorithm._step(own.model, jax.tree.map(lambda leaf: lax.squeeze(leaf, [0]), state), None)
        return jax.tree.map(lambda leaf: lax.broadcast(leaf, [1]), after)
    leaves, structure = jax.tree.flatten(task)
    axes = [0 if own else None for own in jax.tree.leaves(layout.axes(task))]

    def one(leaves: list[Any], state: State) -> State:
        own = jax.tree.unflatten(structure, leaves)
        return own.algorithm._step(own.model, state, "run")

    return jax.vmap(one, (axes, 0), axis_name="run")(leaves, state)


def _advance(layout: Layout, task: Task, runs: Runs, stop: Array) -> Runs:
    def unfinished(runs: Runs) -> Array:
        return jnp.any(~runs.state.done & (runs.state.generation < stop))

    def generation(runs: Runs) -> Runs:
        state = _stepped(task, layout, runs.state)
        return Runs(state, history.recorded(runs.history, state) if layout.history else runs.history)

    return lax.while_loop(unfinished, generation, runs)


def _frozen(tree: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(jax.ShapeDtypeStruct(np.shape(leaf), np.result_type(leaf)) for leaf in leaves)


def _shardings(task: Task, layout: Layout, devices: Sequence[Any]) -> tuple[Any, NamedSharding, NamedSharding]:
    mesh = Mesh(np.array(devices), ("device",))
    split, shared = NamedSharding(mesh, PartitionSpec("device")), NamedSharding(mesh, PartitionSpec())
    return jax.tree.map(lambda own: split if own else shared, layout.axes(task)), split, shared


@functools.lru_cache(maxsize=32)
def _program(frozen: Any, layout: Layout, devices: tuple[Any, ...]) -> jax.stages.Compiled:
    task, runs, stop = jax.tree.unflatten(*frozen)
    shardings = _shardings(task, layout, devices)
    advance = functools.partial(_advance, layout)
    if len(devices) > 1:
        specs = jax.tree.map(lambda sharding: sharding.spec, shardings)
        advance = jax.shard_map(advance, mesh=shardings[1].mesh, in_specs=specs, out_specs=specs[1], check_vma=False)
    with _TRACING:
        lowered = jax.jit(advance, in_shardings=shardings, out_shardings=shardings[1]).lower(task, runs, stop)
    return compiled(lowered, devices[0].platform, task.algorithm._compile_quickly)


class Piece:
    """Some of a task's runs, on the devices. `index` gives their numbers, the same count for each device."""

    def __init__(self, task: Task, layout: Layout, index: Any, runs: Runs, devices: Sequence[Any]) -> None:
        task = _of_run(task, layout, index)
        self._program = _program(_frozen((task, runs, np.int64(0))), layout, tuple(devices))
        of_task, split, _ = _shardings(task, layout, devices)
        self._task, self.runs = jax.device_put((task, runs), (of_task, split))

    def advance(self, stop: int) -> None:
        """Run up to generation `stop`. If Ctrl-C comes first, `runs` stays as it was."""
        with for_callbacks(self._task.model.functions.calls_host):
            self.runs = jax.block_until_ready(self._program(self._task, self.runs, np.int64(stop)))
