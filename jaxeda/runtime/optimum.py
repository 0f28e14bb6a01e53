"""`optimum`: a whole solve as a pure function, with derivatives from the optimality conditions."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda.algebra.functions import TapeFunctions
from jaxeda.algorithms.base import Algorithm, State, engine_of
from jaxeda.errors import InputError, unknown
from jaxeda.local import sensitivity
from jaxeda.local.sensitivity import Conditions
from jaxeda.model.arguments import split
from jaxeda.model.flat import FlatProblem, constraints_of
from jaxeda.model.model import Model
from jaxeda.model.problem import Problem, flat_of
from jaxeda.operators import random
from jaxeda.operators.order import Points
from jaxeda.runtime.registry import resolved


class Optimum(NamedTuple):
    """`x` is as the model's functions see it. `multipliers` are as in `Result`."""

    x: dict[str, Array]
    objective: Array
    feasible: Array
    multipliers: dict[str, Array]


def optimum(
    problem: Problem,
    args: Any = None,
    *,
    key: Array | None = None,
    algorithm: str | Algorithm = "hybrid",
    x0: Mapping[str, Any] | None = None,
    max_evaluations: int | None = None,
) -> Optimum:
    """The best point found, under `jit`, `vmap`, `scan`, `grad` or `jacfwd`, and in the caller's precision.

    Derivatives with respect to `args` hold the discrete values fixed. They are NaN if no feasible point was found.
    In `x0`, a JAX array is taken as `x` gives it, so one answer can start the next search.

    >>> import jax, jaxeda
    >>> variables = {"x": jaxeda.Real(0, 9), "n": jaxeda.Integer(1, 4)}
    >>> problem = jaxeda.Problem(variables, lambda v, a: (v["x"] - a * v["n"]) ** 2 + (v["n"] - 2.8) ** 2)
    >>> round(float(jax.grad(lambda a: jaxeda.optimum(problem, a).x["x"])(2.0)), 3)
    3.0
    """
    flat, engine = flat_of(problem), engine_of(resolved(algorithm))
    budget, (start, traced) = engine.budget(max_evaluations), _start(flat, x0)
    model, fitted = engine.prepared(flat.model(split(args)), budget), engine.fitted(budget)
    if isinstance(model.functions, TapeFunctions):
        model = engine.informed(model, model.functions.description)
    stream = random.stream_of(jax.random.key(0) if key is None else key)
    state = engine_of(fitted).on(model).first_state(model, stream, budget, start)
    # A function may have closed over a traced value, which is then among the constants.
    moving = [leaf if isinstance(leaf, jax.core.Tracer) else None for leaf in jax.tree.leaves(model.data)]
    x, objective, feasible, multipliers = _solved(fitted, model, moving, state, traced)
    by_name = constraints_of(model).by_name(-flat.sign * multipliers + 0.0)
    return Optimum(flat.encoding.unpack(x), flat.sign * objective, feasible, by_name)


def _start(flat: FlatProblem, x0: Mapping[str, Any] | None) -> tuple[Any, Array | None]:
    """`x0` as `first_state` takes it, and apart from that its JAX arrays, flat, with NaN elsewhere."""
    arrays = {name: part for name, part in x0.items() if isinstance(part, jax.Array)} if isinstance(x0, Mapping) else {}
    if x0 is None or not arrays:
        return flat.start_from(x0), None
    start = flat.start_from({name: part for name, part in x0.items() if name not in arrays})
    traced = jnp.full(len(start), jnp.nan)
    for name, part in arrays.items():
        if name not in flat.encoding.variables:
            raise unknown("variable in x0", name, flat.encoding.variables)
        if part.shape not in ((), shape := flat.encoding.variables[name].shape):
            raise InputError(f"x0[{name!r}] has shape {part.shape}, but the variable has {shape}")
        traced = traced.at[flat.encoding.slices[name]].set(part.ravel().astype(traced.dtype))
    return start, traced


@jax.jit
def _solved(
    algorithm: Algorithm, model: Model, moving: list[Any], state: State, x0: Array | None
) -> tuple[Array, Array, Array, Array]:
    algorithm, model, x0 = lax.stop_gradient((algorithm, model, x0))
    if x0 is not None:
        x = model.space.snap(jnp.where(jnp.isnan(x0), state.best.x, x0)[:, None])[:, 0]
        state = state._replace(best=state.best._replace(x=x), given=state.given | ~jnp.isnan(x0))
    engine = engine_of(algorithm).on(model)
    best = lax.while_loop(lambda state: ~state.done, lambda state: engine.step(model, state, None), state).best
    feasible, where = best.violation == 0, sensitivity.conditions(model, best.x)
    best = _refined(model, best, where.x)
    x, multipliers, objective = _following(moving, model, where, best.objective, feasible)
    multipliers = multipliers[: model.inequalities + model.equalities] * _unless_infeasible(feasible)
    return best.x + (x - lax.stop_gradient(x)), objective, feasible, multipliers


def _refined(model: Model, best: Points, x: Array) -> Points:
    """At `x` if the model finds that as good. Its last digits do not depend on the path that the search took."""
    objective, violation, _ = model.judge(model.functions.values(x, model.data))
    margin = 1e-10 * (jnp.abs(best.objective) + 1e-3)
    good = (best.violation == 0) & (violation == 0) & (objective <= best.objective + margin)
    return best.replaced(good, Points(x, objective, violation))


@jax.custom_jvp
def _following(
    moving: list[Any], model: Model, where: Conditions, objective: Array, feasible: Array
) -> tuple[Any, ...]:
    """The answer, as a function of the leaves of the model's data that are not None in `moving`."""
    return where.x, where.multipliers, objective


@_following.defjvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    moving, model, where, _, feasible = primals
    x, multipliers, _ = answer = _following(*primals)  # Through this call, derivatives have derivatives of their own.
    leaves, structure = jax.tree.flatten(model.data)

    def derivatives(moving: list[Any]) -> Any:
        data = jax.tree.unflatten(
            structure, [old if new is None else new for old, new in zip(leaves, moving, strict=True)]
        )
        return sensitivity.derivatives(dataclasses.replace(model, data=data), x, multipliers)

    at, change = jax.jvp(derivatives, (moving,), tangents[:1])
    if model.space.reals:
        moves = sensitivity.followed(model, where._replace(x=x, multipliers=multipliers), at, change)
    else:
        moves = jnp.zeros_like(x), jnp.zeros_like(multipliers), change.rows[0]
    return answer, tuple(move * _unless_infeasible(feasible) for move in moves)


def _unless_infeasible(feasible: Array) -> Array:
    return jnp.where(feasible, 1.0, np.nan)
