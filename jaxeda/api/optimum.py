"""`optimum`: a whole solve as a pure function, with derivatives from the optimality conditions."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda.api.derivative_rules import Choice, at_fixed_point, following, means_for, nan_unless, softened
from jaxeda.core import arrays, platforms, random
from jaxeda.core.scopes import exact_products
from jaxeda.errors import InputError, unknown
from jaxeda.methods import planner
from jaxeda.methods.branch_and_bound import MOST_WORK_FOR_A_BEAM
from jaxeda.model import probing
from jaxeda.model.arguments import split
from jaxeda.model.flat import FlatProblem, constraints_of
from jaxeda.model.model import Model
from jaxeda.model.problem import Problem, as_it_is_now, flat_of
from jaxeda.model.space import Space
from jaxeda.nlp import sensitivity
from jaxeda.run import compiled_steps
from jaxeda.run.identity import code_of
from jaxeda.run.plan import Plan
from jaxeda.search import cost_model
from jaxeda.search.base import Algorithm, State, engine_of
from jaxeda.search.order import Points


class _Answer(NamedTuple):
    x: dict[str, Array]
    objective: Array
    feasible: Array
    multipliers: dict[str, Array]


@jax.tree_util.register_pytree_with_keys_class
class Optimum(_Answer):
    """It unpacks as `x, objective, feasible, multipliers`.

    Attributes:
        x: By name, as the model's functions see it.
        multipliers: As in `Result`.
        converged: False if the budget cut the search short, or if the optimality conditions do not hold at `x`.
        evaluations: What the search was charged.
    """

    converged: Array
    evaluations: Array

    def __new__(cls, *parts: Any, converged: Any = None, evaluations: Any = None, **named: Any) -> "Optimum":
        made = super().__new__(cls, *parts, **named)
        made.converged, made.evaluations = converged, evaluations
        return made

    def _replace(self, **changes: Any) -> "Optimum":  # type: ignore[misc]
        return Optimum(**self._asdict() | vars(self) | changes)

    def __repr__(self) -> str:
        return f"Optimum({', '.join(f'{name}={value!r}' for name, value in (self._asdict() | vars(self)).items())})"

    def tree_flatten_with_keys(self) -> tuple[list[Any], None]:
        return [(jax.tree_util.GetAttrKey(name), part) for name, part in (self._asdict() | vars(self)).items()], None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Any) -> "Optimum":
        *answer, converged, evaluations = parts
        return cls(*answer, converged=converged, evaluations=evaluations)


def optimum(
    problem: Problem,
    args: Any = None,
    *,
    key: Array | None = None,
    algorithm: str | Algorithm = "hybrid",
    x0: Mapping[str, Any] | None = None,
    max_evaluations: int | None = None,
    temperature: float | Array | None = None,
) -> Optimum:
    """The best point found, under `jit`, `vmap`, `scan`, `grad` or `jacfwd`, and in the caller's precision.

    Derivatives with respect to `args` hold the discrete values fixed. They are NaN if no feasible point was found, or
    if the optimality conditions do not hold at it.

    With a `temperature`, in the objective's units, the values are the same, but `x` also gets the derivative of a
    softened choice: the mean of the best few discrete choices, weighted by exp(−objective / temperature).

    In `x0`, a JAX array is taken as `x` gives it, so one answer can start the next search.

    >>> import jax, jaxeda
    >>> variables = {"x": jaxeda.Real(0, 9), "n": jaxeda.Integer(1, 4)}
    >>> problem = jaxeda.Problem(variables, lambda v, a: (v["x"] - a * v["n"]) ** 2 + (v["n"] - 2.8) ** 2)
    >>> round(float(jax.grad(lambda a: jaxeda.optimum(problem, a).x["x"])(2.0)), 3)
    3.0
    """
    flat, stream = flat_of(as_it_is_now(problem)), random.stream_of(jax.random.key(0) if key is None else key)
    start, traced = _start(flat, x0)
    plan = planner.plan("optimum", flat, algorithm, [stream], split(args), None, max_evaluations)
    model, state = plan.model, plan.engine.first_state(plan.model, stream, plan.budget, start)
    # A function may have closed over a traced value, which is then among the constants.
    moving = [leaf if isinstance(leaf, jax.core.Tracer) else None for leaf in jax.tree.leaves(model.data)]
    declared, temperature = jax.tree.map(np.array, flat.declared_space), _checked(temperature, model)
    found = _searched(plan, (plan.algorithm, model, declared, moving, state, traced, temperature))
    if (is_mistaken := probing.is_past_the_end(model, found.x)) is not False:
        verdicts = {name: getattr(found, name) & ~is_mistaken for name in ("feasible", "converged")}
        found = found._replace(objective=found.objective * nan_unless(~is_mistaken), **verdicts)
    by_name = constraints_of(model).by_name(-flat.sign * found.multipliers + 0.0)
    return found._replace(x=_by_name(flat, found.x), objective=flat.sign * found.objective, multipliers=by_name)


def _checked(temperature: Any, model: Model) -> Array | None:
    """None if there is no choice to soften."""
    if temperature is None:
        return None
    is_array = isinstance(temperature, jax.Array | np.ndarray) and not temperature.shape
    is_number = is_array or (isinstance(temperature, numbers.Real) and not isinstance(temperature, bool))
    if not is_number or not (isinstance(temperature, jax.core.Tracer) or 0 < temperature < math.inf):
        raise InputError(f"temperature must be one positive number or None, not {temperature!r}")
    if model.space.reals and model.space.discretes and cost_model.work_of(model) > MOST_WORK_FOR_A_BEAM:
        raise InputError(
            f"temperature solves for the reals by dense algebra, and {model.space.size} variables are too many"
        )
    return jnp.asarray(temperature, float) if model.space.discretes else None


def _searched(plan: Plan, arguments: tuple[Any, ...]) -> Any:
    """Outside any transformation the search is a program of its own, which gets our options and our cache."""
    device, leaves = platforms.devices()[0], jax.tree.leaves(arguments)
    given = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
    is_elsewhere = any(isinstance(leaf, jax.core.Tracer) or leaf.devices() != {device} for leaf in given)
    if is_elsewhere or jax.config.values["jax_disable_jit"]:
        return _jitted_search(
            plan.model.functions.fingerprint_for(2), code_of(plan.algorithm).get("digest"), *arguments
        )
    arguments = (*arguments[:-1], None)  # The values do not depend on the temperature.
    program = compiled_steps.program(
        plan, "optimum", _search, arguments, device, order=2 * bool(plan.model.space.reals)
    )
    return Optimum.tree_unflatten(None, program(*arguments))


def _by_name(flat: FlatProblem, x: Array) -> dict[str, Array]:
    """A value on a log scale is kept within its bounds, which the exponential may miss by its last bit."""
    named = flat.encoding.unpack(x)
    for name, variable in flat.encoding.variables.items():
        if variable.log:
            named[name] += lax.stop_gradient(jnp.clip(named[name], variable.low, variable.high) - named[name])
    return named


def _start(flat: FlatProblem, x0: Mapping[str, Any] | None) -> tuple[Any, Array | None]:
    """`x0` as `first_state` takes it, and apart from that its JAX arrays, flat, with NaN elsewhere."""
    live = {name: part for name, part in x0.items() if isinstance(part, jax.Array)} if isinstance(x0, Mapping) else {}
    if x0 is None or not live:
        return flat.start_from(x0), None
    start = flat.start_from({name: part for name, part in x0.items() if name not in live})
    traced = jnp.full(len(start), jnp.nan)
    for name, part in live.items():
        if name not in flat.encoding.variables:
            raise unknown("variable in x0", name, flat.encoding.variables)
        if part.shape not in ((), shape := flat.encoding.variables[name].shape):
            raise InputError(f"x0[{name!r}] has shape {part.shape}, but the variable has {shape}")
        codes = jnp.log(part) if flat.encoding.variables[name].log else part
        traced = traced.at[flat.encoding.slices[name]].set(codes.ravel().astype(traced.dtype))
    return start, traced


@exact_products()
def _search(
    algorithm: Algorithm,
    model: Model,
    declared: Space,
    moving: list[Any],
    state: State,
    x0: Array | None,
    temperature: Array | None,
) -> Any:
    """An `Optimum` of flat arrays, for minimising."""
    algorithm, model, x0, temperature = lax.stop_gradient((algorithm, model, x0, temperature))
    if x0 is not None:
        x = model.space.snap(jnp.where(jnp.isnan(x0), state.best.x, x0)[:, None])[:, 0]
        state = state._replace(best=state.best._replace(x=x), given=state.given | ~jnp.isnan(x0))
    engine = engine_of(algorithm)
    state = arrays.in_blocks(
        engine.block,
        lambda state: ~state.done,
        lambda state, is_wanted: arrays.either(is_wanted, engine.step(model, state, None), state),
        state,
    )
    best, feasible, model = state.best, state.best.violation == 0, dataclasses.replace(model, space=declared)
    if model.space.reals:
        where = means_for(model).conditions(model, best.x)
        best = best.replaced(
            feasible & where.hold, _refined(model, best, means_for(model).tidied(model, where, best.x))
        )
        hold = feasible & sensitivity.are_near(model, where, best.x)
        where = where._replace(hold=hold, decide=hold & where.decide)
        x, weights, objective = following(moving, model, where, best.objective)
        x, multipliers = best.x + (x - lax.stop_gradient(x)), (weights + jnp.where(where.is_unknown, jnp.nan, 0))[1:]
    else:
        hold, x, multipliers = feasible, best.x, jnp.zeros(model.inequalities + model.equalities)
        objective = at_fixed_point(moving, model, x, best.objective, feasible)
    if temperature is not None:
        weights = where.weights * nan_unless(hold) if model.space.reals else jnp.append(1.0, multipliers)
        soft = softened(moving, model, Choice(best, weights, temperature, state.stream))
        x += soft - lax.stop_gradient(soft)
    # A published algorithm's schedule is made to fill its budget, and a proof may come with the last evaluation.
    cut_short = (state.evaluations + engine.generation_size > state.budget) & (state.bound == -np.inf)
    converged = hold & ~(cut_short & (engine.default_budget is None))
    x, multipliers = arrays.stored((x, multipliers * nan_unless(hold)))
    return Optimum(x, objective, feasible, multipliers, converged=converged, evaluations=state.evaluations)


# JAX's cache knows a model by its values and an algorithm by its class. The first two arguments tell it the rest.
_jitted_search = jax.jit(lambda derivatives, code, *arguments: _search(*arguments), static_argnums=(0, 1))


def _refined(model: Model, best: Points, x: Array) -> Points:
    """At `x` if the model finds that as good. Its last digits do not depend on the path that the search took."""
    objective, violation, _ = model.judge(model.functions.values(x, model.data))
    margin = 1e-10 * jnp.abs(best.objective)
    return best.replaced((violation == 0) & (objective <= best.objective + margin), Points(x, objective, violation))
