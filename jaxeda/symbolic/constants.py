"""Work out an equation whose operands are all known. The commonest go to NumPy, since JAX would compile each."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxeda.model.arguments import is_key
from jaxeda.model.flat_jaxpr import Equation
from jaxeda.symbolic import parameters
from jaxeda.symbolic.indexing import MOVES, moved
from jaxeda.symbolic.primitives import FROM_NUMPY

_UFUNCS = {
    **{name: name for name in [*FROM_NUMPY, "add", "abs", "square"]},
    "sub": "subtract",
    "mul": "multiply",
    "neg": "negative",
    "max": "maximum",
    "min": "minimum",
    "pow": "power",
    "lt": "less",
    "le": "less_equal",
    "gt": "greater",
    "ge": "greater_equal",
    "eq": "equal",
    "ne": "not_equal",
}
_OTHERS: dict[str, Callable[..., Any]] = {
    "convert_element_type": lambda p, a: a,
    "div": lambda p, a, b: a / b if a.dtype.kind in "fc" else (a - np.fmod(a, b)) // b,
    "integer_pow": lambda p, a: a ** p["y"],
    "iota": lambda p: np.indices(p["shape"])[p["dimension"]],
    "reduce_sum": lambda p, a: a.sum(tuple(p["axes"])),
    "select_n": lambda p, which, *cases: np.choose(which.astype(int), cases, mode="clip"),
}


def of_constants(equation: Equation, operands: list[Any]) -> list[Any]:
    name, source = equation.name, equation.source
    plain = parameters.are_known(equation) and all(
        getattr(var.aval.dtype, "kind", "") in ("f", "i", "u", "b") for var in (*source.invars, *source.outvars)
    )
    if plain and name in MOVES:
        return moved(name, source.params, list(map(np.asarray, operands)))
    if plain and (name in _UFUNCS or name in _OTHERS):
        arrays = map(np.asarray, operands)
        with np.errstate(all="ignore"):
            result = getattr(np, _UFUNCS[name])(*arrays) if name in _UFUNCS else _OTHERS[name](source.params, *arrays)
            return [np.asarray(result).astype(source.outvars[0].aval.dtype)]
    return [result if is_key(result) else np.asarray(result) for result in equation.bind(*operands)]
