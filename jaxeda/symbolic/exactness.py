"""Where a model's machine arithmetic may part from the real arithmetic of its graph.

The graph takes (n / 49) × 49 to be n, and lets no integer overflow. The first matters only at a jump, and the second
everywhere, so reading keeps track of both.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxeda.model.flat_jaxpr import Equation
from jaxeda.symbolic.indexing import MOVES

JUMPS = frozenset(["lt", "le", "gt", "ge", "eq", "ne", "sign", "floor", "ceil", "round"])
_PICKS = frozenset([*MOVES, "gather", "scatter", "select_n", "max", "min", "clamp", "reduce_max", "reduce_min"])
_KEEP_SIZE = _PICKS | {"neg", "abs", "convert_element_type"}
_SUMS = frozenset(["add", "add_any", "sub", "reduce_sum", "cumsum", "scatter-add"])
_PRODUCTS = frozenset(["mul", "square", "integer_pow", "reduce_prod", "cumprod", "dot_general"])
_USUAL_INDEX = 2.0**15  # For an integer made from a float. No model with one has a factorable form, or a bound.


class Exactness(NamedTuple):
    """Of an array. It is `exact` if whole numbers going in are never rounded, and no larger than `largest`."""

    exact: bool = False
    largest: float = math.inf


def of_numbers(value: Any) -> Exactness:
    """Of an array that is known."""
    if getattr(getattr(value, "dtype", None), "kind", "") not in ("f", "i", "u", "b"):
        return Exactness()
    sizes = np.abs(np.asarray(value, float))
    return Exactness(bool(np.all(sizes == np.floor(sizes))), float(sizes.max(initial=0)))


def of_results(equation: Equation, operands: list[Exactness]) -> Exactness:
    name, source = equation.name, equation.source
    takes, gives = (getattr(var.aval.dtype, "kind", "") for var in (source.invars[0], source.outvars[0]))
    if gives == "b" or name == "sign":
        return Exactness(True, 1.0)
    if name in JUMPS or (takes, gives, name) == ("f", "i", "convert_element_type"):
        return Exactness(True, _USUAL_INDEX)
    sizes, count = [part.largest for part in operands], max(var.aval.size for var in source.invars)
    exact = all(part.exact for part in operands) and source.params.get("y", 0) >= 0
    if name in _KEEP_SIZE:
        return Exactness(exact, max(sizes))
    if name in _SUMS:
        return Exactness(exact, sum(sizes) * (1 if name in ("add", "add_any", "sub") else count))
    if name in _PRODUCTS:
        power = {"mul": 1, "dot_general": 1, "square": 2}.get(name) or source.params.get("y", count)
        with np.errstate(all="ignore"):
            return Exactness(exact, float(np.prod(sizes) ** power) * (count if name == "dot_general" else 1))
    return Exactness()


def may_overflow(equation: Equation, results: Exactness) -> bool:
    """Whether an integer may wrap round, or be too large for the float that stands for it."""
    dtype = equation.source.outvars[0].aval.dtype
    return getattr(dtype, "kind", "") == "i" and not results.largest <= min(np.iinfo(dtype).max, 2**53)
