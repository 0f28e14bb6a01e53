"""What reading a `jax.numpy` model as algebra would give, from a glance at its equations."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxeda.model.arithmetic import arithmetic
from jaxeda.model.flat_jaxpr import Equation, FlatJaxpr
from jaxeda.model.model import Data, Model
from jaxeda.model.traced import TracedFunctions
from jaxeda.symbolic import loops, order_statistics, rules
from jaxeda.symbolic.definitions import with_definitions
from jaxeda.symbolic.indexing import MOVES

_LINEAR = {
    "add",
    "add_any",
    "sub",
    "neg",
    "reduce_sum",
    "cumsum",
    "convert_element_type",
    "gather",
    "scatter",
    "scatter-add",
}
_PRODUCTS = {"mul", "dot_general"}
_A_PRODUCT = 0.02  # Against another nonlinear function, since the MIP search has much to offer a quadratic.
_MAXIMA_TO_ORDER = 10  # For each number, if about the largest ten are wanted.
_MANY_FUNCTIONS, _FUNCTIONS_EACH = 1500, 5


class Survey(NamedTuple):
    terms: float  # About all that the graph would hold.
    nonlinear: float

    def is_a_simulation(self, model: Model) -> bool:
        """Whether it has so many nonlinear functions, for its variables and constraints, that algebra is of no use."""
        return self.nonlinear > max(
            _MANY_FUNCTIONS, _FUNCTIONS_EACH * (model.space.size + model.inequalities + model.equalities)
        )


def survey(functions: TracedFunctions, data: Data) -> Survey | None:
    """None if some equation is sure to be opaque."""
    if (found := _counts(with_definitions(functions.flat_jaxpr))) is None:
        return None
    terms, products, others = found.tolist()
    return Survey(terms + sum(map(_nonzeros, jax.tree.leaves(data))) + products, others + _A_PRODUCT * products)


def _counts(flat_jaxpr: FlatJaxpr) -> Any:
    """Of the terms, the products and the other nonlinear functions, or None."""
    counts = np.zeros(3)
    for equation in flat_jaxpr.equations:
        varies = [slot in flat_jaxpr.varying for slot in equation.operands]
        if any(varies):
            if (own := _of_equation(equation, varies)) is None:
                return None
            counts += own
    return counts


def _of_equation(equation: Equation, varies: list[bool]) -> Any:
    if equation.name == "scan":
        loop = loops.loop_of(equation, varies)
        return None if loop is None or (each := _counts(loop.body)) is None else len(loop.rounds) * each
    size = max(math.prod(var.aval.shape) for var in equation.source.outvars)
    if equation.name in order_statistics.NAMES:  # How much of a sorted array is used shows only later.
        maxima = _MAXIMA_TO_ORDER * equation.source.invars[0].aval.size
        return (8 * maxima, 0, maxima / 4) if order_statistics.may_apply(equation) else None
    if not rules.may_apply(equation, varies):
        return None
    terms = size * (equation.name not in MOVES)
    if (equation.name in _PRODUCTS and all(varies)) or _is_square(equation):
        return terms, arithmetic(equation.source), 0
    is_linear = equation.name in _LINEAR | _PRODUCTS | MOVES.keys() or (equation.name == "div" and not varies[1])
    return terms, 0, size * (not is_linear)


def _nonzeros(array: Any) -> int:
    return int(np.count_nonzero(array) if isinstance(array, np.ndarray) else array.size)


def _is_square(equation: Equation) -> bool:
    return equation.name == "square" or (equation.name == "integer_pow" and equation.source.params["y"] == 2)
