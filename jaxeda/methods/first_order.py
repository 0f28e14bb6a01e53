"""A good start from gradients alone, for a large model whose data is too dense to read as algebra in time.

L-BFGS-B minimises an augmented Lagrangian: first with the integers relaxed, and then with them rounded and fixed.
"""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda._jax import programs
from jaxeda.arrays import devices, on_host
from jaxeda.hybrid import cost_model
from jaxeda.hybrid.algorithm import Hybrid
from jaxeda.methods.branch_and_bound import WITHOUT_NLP, plans_for_the_host
from jaxeda.model.model import Model
from jaxeda.model.variables import Floats
from jaxeda.run.plan import Plan

_SECONDS_A_NUMBER, _FEW_NUMBERS = 2e-5, 100_000  # To read and presolve each number of the data that is not 0.
_MOST_ROUNDS, _MOST_ITERATIONS, _PENALTY_RISE = 25, 500, 5


def plan(asked: Plan, hybrid: Hybrid) -> Plan | None:
    model, seconds = asked.model, asked.deadline - time.perf_counter()
    if not (plans_for_the_host(asked, hybrid) and cost_model.is_large(model)):
        return None
    numbers = sum(np.count_nonzero(leaf) for leaf in jax.tree.leaves(model.data))
    if numbers <= max(_FEW_NUMBERS, seconds / _SECONDS_A_NUMBER) or not model.functions.relaxable:
        return None
    reason = f"The model is large, and its {numbers:,} numbers cannot be read as algebra within the time limit."
    rest = dataclasses.replace(hybrid, local_solves=False)
    start = functools.partial(_start, model, asked.x0, asked.deadline)
    return asked.using(f"L-BFGS-B, and then {WITHOUT_NLP}", reason, algorithm=rest, find_start=start).wholly_in_numpy()


def _start(model: Model, x0: Floats, deadline: float) -> Floats:
    """A valid point, from `x0` where that is not NaN."""
    space, functions, multipliers = model.space, model.functions, np.zeros(model.inequalities + model.equalities)
    x, name = np.where(np.isnan(x0), space.home, x0), functions.derivative_fingerprint
    arguments = jax.device_put(model), x, multipliers, np.float64(1)
    compiled = programs.program(
        _merit,
        ("first order", name or programs.Identity(functions)),
        arguments,
        lasting=bool(name),
        device=devices()[0],
    )
    merit, real = functools.partial(compiled, arguments[0]), np.arange(space.size) < space.reals
    stages = [(real | np.append(real[: space.reals], ~space.grid.unordered), 0.5)] * bool(space.discretes)
    for free, share_of_time in [*stages, (real, 1.0)]:
        ends = time.perf_counter() + share_of_time * (deadline - time.perf_counter())
        x = _minimised(merit, model, x, np.where(free, [space.lower, space.upper], x).T, ends)
        with on_host():
            x = np.asarray(space.snap(x[:, None]))[:, 0]  # type: ignore[arg-type]
    return x


def _minimised(merit: Callable[..., list[Any]], model: Model, x: Floats, bounds: Floats, deadline: float) -> Floats:
    from scipy import optimize  # Slow to import.

    def stop_in_time(_: Any) -> None:
        if time.perf_counter() >= deadline:
            raise StopIteration

    def with_gradient(x: Floats) -> tuple[float, Floats]:
        value, gradient = map(np.asarray, merit(x, multipliers, np.float64(penalty))[:2])
        return (float(value), gradient) if np.isfinite(value + gradient.sum()) else (1e100, 0 * x)

    multipliers, penalty, breach = np.zeros(model.inequalities + model.equalities), 1.0, np.inf
    options = {"maxiter": _MOST_ITERATIONS, "ftol": 1e-15, "gtol": 0}
    for _ in range(_MOST_ROUNDS if np.any(bounds[:, 0] < bounds[:, 1]) else 0):
        x = optimize.minimize(with_gradient, x, jac=True, bounds=bounds, callback=stop_in_time, options=options).x
        updated = np.asarray(merit(x, multipliers, np.float64(penalty))[2])
        breach, before, multipliers = np.abs(updated - multipliers).max(initial=0) / penalty, breach, updated
        if (
            not breach > 0.1 * min(model.inequality_tolerance, model.equality_tolerance)
            or time.perf_counter() >= deadline
        ):
            break
        penalty *= _PENALTY_RISE if breach > 0.25 * before else 1
    return x


def _merit(model: Model, x: Array, multipliers: Array, penalty: Array) -> tuple[Array, Array, Array]:
    """The augmented Lagrangian, its gradient, and the next multipliers."""

    def value(x: Array) -> tuple[Array, Array]:
        rows = model.rows(x[:, None])[:, 0]
        updated = multipliers + penalty * rows[1:]
        updated = jnp.where((np.arange(len(updated)) >= model.inequalities) | (updated > 0), updated, 0)
        return rows[0] + (updated - multipliers) @ (updated + multipliers) / (2 * penalty), updated

    try:
        (merit, updated), gradient = jax.value_and_grad(value, has_aux=True)(x)
    except ValueError:  # JAX has no reverse mode for a while loop.
        (merit, updated), gradient = value(x), jax.jacfwd(value, has_aux=True)(x)[0]
    return merit, gradient, updated
