"""About how many operations an equation of a model takes."""

import math
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr

# Times the rows, the columns and the lesser of the two.
_FACTORISATIONS = {"svd": 12, "eigh": 10, "eig": 25, "qr": 4, "geqrf": 2, "lu": 1, "cholesky": 0.5}
_TURNS_OF_A_WHILE_LOOP = 30  # A guess.


def arithmetic(eqn: Any) -> float:
    name, shapes = eqn.primitive.name, [getattr(var.aval, "shape", ()) for var in (*eqn.invars, *eqn.outvars)]
    if name in _FACTORISATIONS:
        return _FACTORISATIONS[name] * math.prod(shapes[0]) * min(shapes[0][-2:])
    if name == "dot_general":
        return math.prod(shapes[-1]) * math.prod(shapes[0][axis] for axis in eqn.params["dimension_numbers"][0][0])
    if name == "conv_general_dilated":
        return math.prod(shapes[-1]) * math.prod(shapes[1]) / max(shapes[1])
    parts = [part for value in eqn.params.values() for part in (value if isinstance(value, tuple) else [value])]
    if not (inner := [part for part in parts if isinstance(part, Jaxpr | ClosedJaxpr)]):
        return max(map(math.prod, shapes[len(eqn.invars) :]), default=0)
    turns = _TURNS_OF_A_WHILE_LOOP if name == "while" else eqn.params.get("length", 1)
    return turns * sum(arithmetic(part) for jaxpr in inner for part in jaxpr.eqns)
