"""What reading a `jax.numpy` model as algebra would give, from a glance at its equations."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxeda.expression import rules
from jaxeda.expression.indexing import MOVES
from jaxeda.model.arithmetic import arithmetic
from jaxeda.model.flat_jaxpr import Equation
from jaxeda.model.model import Data, Model
from jaxeda.model.traced import TracedFunctions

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
    varying = functions.flat_jaxpr.varying
    terms, products, others = float(sum(map(_nonzeros, jax.tree.leaves(data)))), 0.0, 0.0
    for equation in functions.flat_jaxpr.equations:
        varies = [slot in varying for slot in equation.operands]
        if not any(varies):
            continue
        if not rules.may_apply(equation, varies):
            return None
        size = max(math.prod(var.aval.shape) for var in equation.source.outvars)
        terms += size * (equation.name not in MOVES)
        if (equation.name in _PRODUCTS and all(varies)) or _is_square(equation):
            products += arithmetic(equation.source)
        elif equation.name not in _LINEAR | _PRODUCTS | MOVES.keys() and not (equation.name == "div" and not varies[1]):
            others += size
    return Survey(terms + products, others + _A_PRODUCT * products)


def _nonzeros(array: Any) -> int:
    return int(np.count_nonzero(array) if isinstance(array, np.ndarray) else array.size)


def _is_square(equation: Equation) -> bool:
    return equation.name == "square" or (equation.name == "integer_pow" and equation.source.params["y"] == 2)
