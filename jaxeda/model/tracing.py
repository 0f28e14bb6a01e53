"""Trace a user's functions as they are now."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.core.scopes import callers_precision_is_float32, precision, without_kept_traces
from jaxeda.errors import InputError
from jaxeda.model import labels, tables
from jaxeda.model.arguments import Form
from jaxeda.model.encoding import Encoding
from jaxeda.model.flat_jaxpr import inner_jaxprs, nested
from jaxeda.model.indices import is_jaxs_function
from jaxeda.model.model import Values
from jaxeda.model.outputs import call, constraint_pieces, scalar_objective

Function = Callable[..., Any]


class Trace(NamedTuple):
    jaxpr: Any
    shapes: Values
    names: dict[str, list[str]]  # Of the inequalities, and of the equalities.


class Source(NamedTuple):
    """All that a trace is made from. `arrays` has the shape of each array of `args`."""

    encoding: Encoding
    functions: Mapping[str, Function | None]
    sign: float
    form: Form
    arrays: list[jax.ShapeDtypeStruct]

    @property
    def point(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((self.encoding.size,), jnp.result_type(float))


def trace(source: Source) -> Trace:
    """JAX keeps the trace of a loop's body or a jitted function, with what that closed over then. A model that has
    one is traced again without those, which is too slow to do for all.

    JAX draws other random numbers in float64. So a function that draws is called in its owner's precision.
    """
    lists = [variable.labels for variable in labels.categoricals(source.encoding).values()]
    with labels.refusing_comparisons(source.encoding), tables.beside_tracers(lists):
        found = _traced(source, ())
        drawing = _roles_that_draw(found) if callers_precision_is_float32() else ()
        if drawing or _may_be_stale(found.jaxpr):
            with without_kept_traces():
                found = _traced(source, drawing)
    labels.check_uses(source.encoding, found.jaxpr)
    return found


def _traced(source: Source, in_float32: tuple[str, ...]) -> Trace:
    names: dict[str, list[str]] = {}

    def flat(x: Array, arrays: list[Any]) -> Values:
        v, returned = source.encoding.unpack(x), {}
        for role, function in source.functions.items():
            means = _called_in_float32 if role in in_float32 else _called
            returned[role] = [] if function is None else means(role, function, v, source.form, arrays)
        objective = source.sign * scalar_objective(returned.pop("objective"))
        for role in returned:
            returned[role], names[role] = constraint_pieces(role, returned[role])
        return Values(objective, **returned)

    return Trace(*jax.make_jaxpr(flat, return_shape=True)(source.point, source.arrays), names)


def _called(role: str, function: Function, v: dict[str, Array], form: Form, arrays: list[Any]) -> Any:
    """What the function returns. One that works only in float32, as many networks do, is called in that."""
    try:
        return call(role, function, v, form.filled(arrays))
    except InputError:
        if jnp.result_type(float) == np.float64:
            with contextlib.suppress(InputError):
                return _called_in_float32(role, function, v, form, arrays)
        raise


def _called_in_float32(role: str, function: Function, v: dict[str, Array], form: Form, arrays: list[Any]) -> Any:
    with precision(x64=False):
        v, arrays = jax.tree.map(lambda leaf: leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype)), (v, arrays))
        return call(role, function, v, form.filled(arrays))


def _may_be_stale(jaxpr: Any) -> bool:
    def has_a_users_body(eqn: Any) -> bool:
        if eqn.primitive.name in ("jit", "pjit"):
            return not is_jaxs_function(eqn)
        is_traced_anew = eqn.primitive.name.startswith(("custom_jvp", "custom_vjp", "scatter"))
        return any(map(_may_be_stale, inner_jaxprs(eqn))) if is_traced_anew else bool(inner_jaxprs(eqn))

    return any(map(has_a_users_body, jaxpr.eqns))


def _roles_that_draw(found: Trace) -> tuple[str, ...]:
    drawn: set[int] = set()
    for eqn in found.jaxpr.eqns:
        draws = (part.primitive.name == "random_bits" and part.params["bit_width"] == 64 for part in nested(eqn))
        if not drawn.isdisjoint(map(id, eqn.invars)) or any(draws):
            drawn.update(map(id, eqn.outvars))
    outputs = jax.tree.unflatten(
        jax.tree.structure(found.shapes), [id(var) in drawn for var in found.jaxpr.jaxpr.outvars]
    )
    return tuple(role for role, flags in outputs._asdict().items() if any(jax.tree.leaves(flags)))
