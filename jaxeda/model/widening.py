"""Carry restored decimals through a trace, in float64."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxeda.model.decimals import in_decimals, restored
from jaxeda.model.flat_jaxpr import inner_jaxprs, opened
from jaxeda.model.rewriting import bound, evaluated, rewritten


def with_decimals(closed: Any) -> Any:
    """A float64 jaxpr in which such constants are restored, and all that is computed from them is in float64 too."""
    jaxpr, consts = opened(closed)
    wide = restored(list(consts))
    if all(new is old for new, old in zip(wide, consts, strict=True)):
        return closed
    return rewritten(jaxpr, wide, _results)


def _results(eqn: Any, operands: list[Any]) -> list[Any]:
    name, singles = eqn.primitive.name, [var.aval.dtype == np.float32 for var in eqn.invars]
    if not any(
        single and jnp.result_type(value) == np.float64 for single, value in zip(singles, operands, strict=True)
    ):
        return bound(eqn, operands)
    if name in ("jit", "pjit"):
        return evaluated(*opened(eqn.params["jaxpr"]), operands, _results)
    if inner_jaxprs(eqn) or "callback" in name or name == "bitcast_convert_type":  # Their types are fixed.
        warnings.warn(
            f"the model uses a constant in float32 within a {name}, where its decimals stay rounded to seven digits. "
            "Make it with numpy.array to keep float64.",
            stacklevel=2,
        )
        narrow = (
            jnp.asarray(value, np.float32) if single else value for single, value in zip(singles, operands, strict=True)
        )
        return bound(eqn, list(narrow))
    operands = [
        (in_decimals(value) if isinstance(var, Literal) else jnp.asarray(value, np.float64)) if single else value
        for single, value, var in zip(singles, operands, eqn.invars, strict=True)
    ]
    types = {
        key: np.dtype(np.float64)
        for key, value in eqn.params.items()
        if isinstance(value, np.dtype) and value == np.float32
    }
    return bound(eqn.replace(params=eqn.params | types), operands)
