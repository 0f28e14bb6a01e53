"""Put a definition in the place of each of JAX's own functions that reading would not understand.

JAX rewrites its functions from one version to the next, with guards against overflow, rules for their derivatives,
and new primitives. Some are known here by their names, and get the textbook's formula, whose convexity shows. Any other
gets its own definition. Only the graph is affected: values still come from the model as JAX has it.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeda.core import internals
from jaxeda.core.scopes import precision
from jaxeda.model.flat_jaxpr import Equation, FlatJaxpr, flatten_jaxpr, needed, opened, reached

# These are smooth, and their code has a kink or a choice for the sake of stability alone.
_STAY_WHOLE = "logaddexp", "sinc"


def _polyval(coefficients: Any, x: Any) -> Any:
    return sum((coefficients[-1 - k] * x**k for k in range(len(coefficients))), 0 * x)


def _determinant(a: Any) -> Any:
    """By its first row."""
    if (n := a.shape[-1]) == 1:
        return a[..., 0, 0]
    minors = (jnp.concatenate([a[..., 1:, :j], a[..., 1:, j + 1 :]], -1) for j in range(n))
    return sum((-1) ** j * a[..., 0, j] * _determinant(minor) for j, minor in enumerate(minors))


def _modf(x: Any) -> Any:
    whole = jnp.where(x >= 0, jnp.floor(x), jnp.ceil(x))
    return x - whole, whole


# By name and number of operands.
_FORMULAS: dict[tuple[str, int], Callable[..., Any]] = {
    # JAX may eliminate, which rounds even for whole numbers. The division says so to `exactness`.
    ("det", 1): lambda a: _determinant(a) / 1.0 if 1 <= a.shape[-1] <= 3 else None,
    ("hypot", 2): lambda a, b: jnp.sqrt(a**2 + b**2),
    ("modf", 1): _modf,
    ("polyval", 2): _polyval,
    ("soft_sign", 1): lambda x: x / (1 + jnp.abs(x)),
    ("squareplus", 2): lambda x, b: (x + jnp.sqrt(x**2 + b)) / 2,
    ("squareplus", 1): lambda x: (x + jnp.sqrt(x**2 + 4)) / 2,  # JAX leaves a default argument out.
}
_NAMES = frozenset(name for name, _ in _FORMULAS)


def with_definitions(flat_jaxpr: FlatJaxpr) -> FlatJaxpr:
    """The same function, with the same inputs and `Constants`. Only what is `varying` is replaced."""
    calls = (call for call in flat_jaxpr.calls if call.source.params.get("name") in _NAMES)
    found = [
        (call, body)
        for call in itertools.chain(flat_jaxpr.equations, calls)
        if not flat_jaxpr.varying.isdisjoint(call.operands) and (body := _definition(call.source)) is not None
    ]
    if not found:
        return flat_jaxpr
    # A call's definition goes before the first equation that gives one of its results. The outermost call wins.
    due = {slot: (call, body) for call, body in found for slot in call.results}
    given = {*flat_jaxpr.inputs, *flat_jaxpr.fixed, *flat_jaxpr.arrays, *itertools.chain(*flat_jaxpr.scalars.values())}
    numbers = itertools.count(1 + max(*given, *(slot for item in flat_jaxpr.equations for slot in item.results)))
    equations, fixed, replaced = list[Equation](), dict(flat_jaxpr.fixed), dict[int, int]()

    def splice(call: Equation, closed: Any) -> None:
        body, constants = flatten_jaxpr(closed)
        varying = [inner for inner, slot in zip(body.inputs, call.operands, strict=True) if slot in flat_jaxpr.varying]
        body = with_definitions(body._replace(varying=reached(body.equations, varying)))
        slots = dict(zip(body.inputs, current(call.operands), strict=True))
        for inner, value in body.known(constants, body.inputs, lambda vector, i: vector[i]).items():
            if inner not in slots:
                slots[inner] = next(numbers)
                fixed[slots[inner]] = value
        for item in body.equations:
            slots.update(zip(item.results, numbers, strict=False))
            equations.append(Equation(item.source, [slots[s] for s in item.operands], [slots[s] for s in item.results]))
        pairs = zip(call.results, body.outputs, strict=True)
        replaced.update((slot, slots[inner]) for slot, inner in pairs if due[slot][0] is call)

    def current(slots: list[int]) -> list[int]:
        return [replaced.get(slot, slot) for slot in slots]

    for equation in flat_jaxpr.equations:
        for slot in equation.results:
            if slot in due and slot not in replaced and given.issuperset(due[slot][0].operands):
                splice(*due[slot])
        equations.append(equation._replace(operands=current(equation.operands)))
        given.update(equation.results)
    outputs = current(flat_jaxpr.outputs)
    equations = needed(equations, outputs)[0]
    varying = reached(equations, [slot for slot in flat_jaxpr.inputs if slot in flat_jaxpr.varying])
    return flat_jaxpr._replace(equations=equations, outputs=outputs, varying=varying, fixed=fixed, calls=())


def _definition(eqn: Any) -> Any:
    """A jaxpr with the same operands and results, or None."""
    name, params = eqn.primitive.name, eqn.params
    if eqn.effects:
        return None
    if name == "custom_jvp_call":  # A user's rule may differ from the derivative of the code, but JAX's own does not.
        own = [internals.jaxs_function(part) for part in (opened(params["call_jaxpr"])[0], params["jvp_jaxpr_fun"])]
        return params["call_jaxpr"] if all(own) and not any(word in str(own[0]) for word in _STAY_WHOLE) else None
    if name in ("jit", "pjit"):
        formula = _FORMULAS.get((internals.jaxs_function(opened(params["jaxpr"])[0], "nn") or "", len(eqn.invars)))
        is_float64 = all(var.aval.dtype == np.float64 for var in eqn.outvars)
        return _of_formula(formula, _types(eqn.invars), _types(eqn.outvars)) if formula and is_float64 else None
    if (expansion := internals.expansion(eqn)) is not None:
        return _traced(expansion, _types(eqn.invars), _types(eqn.outvars))
    return None


def _types(variables: Any) -> tuple[Any, ...]:
    return tuple(jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in variables)


@functools.lru_cache(maxsize=256)
def _of_formula(formula: Callable[..., Any], takes: tuple[Any, ...], gives: tuple[Any, ...]) -> Any:
    return _traced(lambda *operands: formula(*(operand.astype(float) for operand in operands)), takes, gives)


def _traced(function: Callable[..., Any], takes: tuple[Any, ...], gives: tuple[Any, ...]) -> Any:
    with precision(x64=True), jax.numpy_rank_promotion("allow"):
        closed = jax.make_jaxpr(function)(*takes)
    return closed if _types(opened(closed)[0].outvars) == gives else None
