"""Advance some runs in a compiled program, on all devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda import threads
from jaxeda._jax import programs
from jaxeda._jax.scopes import float64, for_callbacks
from jaxeda.algorithms.base import Algorithm, State, engine_of
from jaxeda.model.model import Model
from jaxeda.run import history
from jaxeda.run.plan import Plan

Given = tuple[Algorithm, Model]
Carried = tuple[State, Any]  # With the history.


class _Joined:
    """The parts of an array, which come to the host only if NumPy asks for them."""

    def __init__(self, parts: tuple[Any, ...]) -> None:
        self._parts = parts

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.concatenate(self._parts, dtype=dtype)


class CompiledSteps:
    """`index` gives the numbers of the runs, the same count for each device. `carried` is theirs.

    A thread for each device advances its part. A CPU's parts share one program: a sharded one compiles more slowly.
    """

    def __init__(self, plan: Plan, index: Any, carried: Carried, devices: list[Any]) -> None:
        self._devices = [devices[0] if device.platform == "cpu" else device for device in devices]
        self._calls_host, self._structure = plan.model.functions.may_call_host, jax.tree.structure(carried)
        parts = zip(np.split(index, len(devices)), self._devices, strict=True)
        self._given = [jax.device_put(plan.of_runs(part), device) for part, device in parts]
        self.load(carried)
        arguments = self._given[0], jax.tree.unflatten(self._structure, self._parts[0]), np.int64(0)
        advance = functools.partial(_advanced, own_leaves(plan))
        self._programs = {device: program(plan, "advance", advance, arguments, device) for device in set(self._devices)}

    @property
    def carried(self) -> Carried:
        return jax.tree.unflatten(self._structure, map(_Joined, zip(*self._parts, strict=True)))

    def load(self, carried: Carried) -> None:
        cut = zip(*(np.split(leaf, len(self._devices)) for leaf in jax.tree.leaves(carried)), strict=True)
        self._parts = [jax.device_put(leaves, device) for leaves, device in zip(cut, self._devices, strict=True)]

    def use(self, algorithm: Algorithm) -> None:
        """Go on with other numbers, which are the same for all runs."""
        self._given = [(algorithm, model) for _, model in self._given]

    def advance(self, stop: int, deadline: float) -> int:
        """Run up to generation `stop`, and return it. If Ctrl-C or an error comes first, `carried` stays as it was."""

        def advanced(device: Any, given: Given, leaves: list[Any]) -> Any:
            with float64():  # A thread does not inherit it.
                return jax.block_until_ready(self._programs[device](given, leaves, np.int64(stop)))

        with for_callbacks(self._calls_host), threads.pool(len(self._devices)) as pool:
            each = pool.map if len(self._devices) > 1 else map
            self._parts = list(each(advanced, self._devices, self._given, self._parts))
        return stop


def program(
    plan: Plan, name: str, function: Callable[..., Any], arguments: Any, device: Any, order: int = 0
) -> Callable[..., list[Any]]:
    """`function`, compiled for the plan's algorithm and model. `order` is that of its own derivatives."""
    functions, order = plan.model.functions, max(order, plan.engine.derivatives)
    fingerprint = functions.fingerprint_for(order)
    is_ours = type(plan.algorithm).__module__.startswith("jaxeda.")
    return programs.program(
        function,
        (name, plan.own_parameters, plan.own_args, fingerprint or programs.Identity(functions)),
        arguments,
        lasting=fingerprint is not None and is_ours,
        device=device,
        options=programs.cpu_options(large=order > 0, brevity=plan.brevity),
    )


def own_leaves(plan: Plan) -> list[bool]:
    """For each leaf of the algorithm and the model, whether it has a run axis."""
    model = _marked(plan.model, False).with_args(list(plan.own_args) or [False] * len(plan.model.data.args))
    return jax.tree.leaves((_marked(plan.algorithm, plan.own_parameters), model))


def _marked(tree: Any, own: bool) -> Any:
    return jax.tree.map(lambda _: own, tree)


def _advanced(own: list[bool], given: Given, carried: Carried, stop: Array) -> Carried:
    def unfinished(carried: Carried) -> Array:
        return jnp.any(~carried[0].done & (carried[0].generation < stop))

    def generation(carried: Carried) -> Carried:
        state, slots = step_runs(own, given, carried[0]), carried[1]
        return state, history.recorded(slots, state) if slots.size else slots

    return lax.while_loop(unfinished, generation, carried)


def step_runs(own: list[bool], given: Given, state: State) -> State:
    leaves, structure = jax.tree.flatten(given)

    def one(leaves: list[Any], state: State, axis_name: str | None) -> State:
        algorithm, model = jax.tree.unflatten(structure, leaves)
        return engine_of(algorithm).step(model, state, axis_name)

    if len(state.done) > 1:
        axes = [0 if has_axis else None for has_axis in own]
        return jax.vmap(functools.partial(one, axis_name="run"), (axes, 0), axis_name="run")(leaves, state)
    # Without vmap, a single run traces sooner and keeps all its branches.
    leaves = [leaf[0] if has_axis else leaf for leaf, has_axis in zip(leaves, own, strict=True)]
    after = one(leaves, jax.tree.map(lambda leaf: lax.squeeze(leaf, [0]), state), None)
    return jax.tree.map(lambda leaf: lax.broadcast(leaf, [1]), after)
