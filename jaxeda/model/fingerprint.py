"""A hash of what a flat jaxpr computes, by which compiled programs are found again.

It must never be the same for two flat jaxprs that differ. So whatever is not understood has no fingerprint at all.
"""

import enum
import hashlib
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxeda.core import internals
from jaxeda.model.arguments import is_key
from jaxeda.model.flat_jaxpr import FlatJaxpr, opened

# These say how to differentiate or to rematerialise, and change no value.
RULES = frozenset(["jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "policy"])


class _NotUnderstood(Exception):
    pass


def fingerprint(flat_jaxpr: FlatJaxpr, *more: Any) -> str | None:
    """It covers the values, but not the derivatives of functions that have rules of their own."""
    try:
        equations = [(_equation(item.source), item.operands, item.results) for item in flat_jaxpr.equations]
        fixed = [(slot, _text(value)) for slot, value in flat_jaxpr.fixed.items()]
        whole = (
            flat_jaxpr.inputs,
            equations,
            flat_jaxpr.outputs,
            fixed,
            flat_jaxpr.scalars,
            flat_jaxpr.arrays,
            _text(more),
        )
    except _NotUnderstood:
        return None
    return hashlib.sha256(repr(whole).encode()).hexdigest()


def is_jaxs(eqn: Any) -> bool:
    """Whether it is pure JAX. A callback, or another library's primitive, may change unseen, and may raise errors."""
    return not eqn.effects and "callback" not in eqn.primitive.name and internals.is_jaxs_primitive(eqn.primitive)


def _equation(eqn: Any) -> str:
    if not is_jaxs(eqn):
        raise _NotUnderstood
    params = [(name, _text(value)) for name, value in sorted(eqn.params.items()) if name not in RULES]
    types = [(var.aval.shape, str(var.aval.dtype)) for var in (*eqn.invars, *eqn.outvars)]
    return repr((eqn.primitive.name, params, types, getattr(eqn.ctx, "threefry_partitionable", None)))


def _jaxpr(body: Any) -> str:
    jaxpr, consts = opened(body)
    numbers: dict[Any, int] = {}

    def named(variables: Any) -> list[Any]:
        return [
            _text(np.asarray(v.val)) if isinstance(v, Literal) else numbers.setdefault(v, len(numbers))
            for v in variables
        ]

    inputs = named([*jaxpr.constvars, *jaxpr.invars])
    equations = [(_equation(eqn), named(eqn.invars), named(eqn.outvars)) for eqn in jaxpr.eqns]
    return hashlib.sha256(repr((_text(list(consts)), inputs, equations, named(jaxpr.outvars))).encode()).hexdigest()


def _text(value: Any) -> str:
    if value is None or isinstance(value, bool | int | float | complex | str | np.dtype | np.generic | enum.Enum):
        return repr(value)
    if hasattr(value, "eqns"):
        return _jaxpr(value)
    if isinstance(value, jax.core.Tracer):
        raise _NotUnderstood
    if isinstance(value, np.ndarray | jax.Array):
        array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
        return f"{value.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
    if type(value).__name__ == "PRNGImpl" and value.name in ("threefry2x32", "rbg", "unsafe_rbg"):
        return str(value.name)
    if isinstance(value, tuple | list):
        return repr([_text(item) for item in value])
    if isinstance(value, dict):
        return _text(sorted(value.items()))
    if internals.is_plain_jax_value(value):
        return repr(value)  # A sharding, a layout or the shape of a pytree.
    raise _NotUnderstood
