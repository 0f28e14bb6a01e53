"""Advance some runs in one compiled program, on all devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxeda.algorithms.base import Algorithm, State, engine_of
from jaxeda.model.model import Model
from jaxeda.model.settings import for_callbacks
from jaxeda.runtime import history, programs
from jaxeda.runtime.registry import ALGORITHMS
from jaxeda.runtime.task import Task

Given = tuple[Algorithm, Model]
Carried = tuple[State, Any]  # With the history.


class Fused:
    """`index` gives the numbers of the runs, the same count for each device. `carried` is theirs."""

    def __init__(self, task: Task, index: Any, carried: Carried, devices: list[Any]) -> None:
        given, own = task.of_runs(index), _own(task)
        mesh = Mesh(np.array(devices), ("device",))
        split, shared = NamedSharding(mesh, PartitionSpec("device")), NamedSharding(mesh, PartitionSpec())
        shardings = jax.tree.map(lambda own: split if own else shared, (own, _marked(carried, True), False))
        advance = functools.partial(_advanced, jax.tree.leaves(own))
        if len(devices) > 1:
            specs = jax.tree.map(lambda sharding: sharding.spec, shardings)
            advance = jax.shard_map(advance, mesh=mesh, in_specs=specs, out_specs=split.spec, check_vma=False)
        arguments = given, carried, np.int64(0)
        self._program = program(task, "advance", advance, arguments, devices, (shardings, split))
        self._calls_host, self._structure = task.model.functions.may_call_host, jax.tree.structure(carried)
        self._given, self._shardings = jax.device_put(given, shardings[0]), shardings[1]
        self.load(carried)

    def load(self, carried: Carried) -> None:
        self.carried: Carried = jax.device_put(carried, self._shardings)

    def advance(self, stop: int, deadline: float) -> int:
        """Run up to generation `stop`, and return it. If Ctrl-C or an error comes first, `carried` stays as it was."""
        with for_callbacks(self._calls_host):
            leaves = jax.block_until_ready(self._program(self._given, self.carried, np.int64(stop)))
        self.carried = jax.tree.unflatten(self._structure, leaves)
        return stop


def program(
    task: Task, name: str, function: Callable[..., Any], arguments: Any, devices: list[Any], shardings: Any = None
) -> Callable[..., list[Any]]:
    """`function`, compiled for the task's algorithm and model."""
    functions = task.model.functions
    fingerprint = functions.derivative_fingerprint if task.engine.uses_derivatives else functions.fingerprint
    is_ours = type(task.algorithm) in ALGORITHMS.values()
    return programs.program(
        function,
        (name, task.own_parameters, task.own_args, fingerprint or programs.Identity(functions)),
        arguments,
        lasting=fingerprint is not None and is_ours,
        placed=devices,
        shardings=shardings,
        options=programs.cpu_options(quickly=task.engine.uses_derivatives),
    )


def own_leaves(task: Task) -> list[bool]:
    """For each leaf of the algorithm and the model, whether it has a run axis."""
    return jax.tree.leaves(_own(task))


def _own(task: Task) -> Any:
    model = _marked(task.model, False)
    return _marked(task.algorithm, task.own_parameters), model.with_args(list(task.own_args) or model.data.args)


def _marked(tree: Any, own: bool) -> Any:
    return jax.tree.map(lambda _: own, tree)


def _advanced(own: list[bool], given: Given, carried: Carried, stop: Array) -> Carried:
    def unfinished(carried: Carried) -> Array:
        return jnp.any(~carried[0].done & (carried[0].generation < stop))

    def generation(carried: Carried) -> Carried:
        state, slots = stepped(own, given, carried[0]), carried[1]
        return state, history.recorded(slots, state) if slots.size else slots

    return lax.while_loop(unfinished, generation, carried)


def stepped(own: list[bool], given: Given, state: State) -> State:
    leaves, structure = jax.tree.flatten(given)

    def one(leaves: list[Any], state: State, axis_name: str | None) -> State:
        algorithm, model = jax.tree.unflatten(structure, leaves)
        return engine_of(algorithm).on(model).step(model, state, axis_name)

    if len(state.done) > 1:
        axes = [0 if has_axis else None for has_axis in own]
        return jax.vmap(functools.partial(one, axis_name="run"), (axes, 0), axis_name="run")(leaves, state)
    # Without vmap, a single run traces sooner and keeps all its branches.
    leaves = [leaf[0] if has_axis else leaf for leaf, has_axis in zip(leaves, own, strict=True)]
    after = one(leaves, jax.tree.map(lambda leaf: lax.squeeze(leaf, [0]), state), None)
    return jax.tree.map(lambda leaf: lax.broadcast(leaf, [1]), after)
