"""What a unit of slack in each constraint is worth at an answer."""

import math
from collections.abc import Mapping
from typing import Any

from jaxeda.arrays import on_host
from jaxeda.model.problem import Problem, flat_of
from jaxeda.model.settings import float64
from jaxeda.model.variables import Floats
from jaxeda.runtime import host_model


def marginals_at(problem: Problem, x: Mapping[str, Any]) -> Floats | None:
    """The change in the objective, in the user's sense, with the inequalities first. None if it can't be had."""
    from jaxeda.milp import duals

    flat = flat_of(problem)
    with float64():
        model = flat.model()
    if (lifted := host_model.read(model).lifted(model, math.inf)) is None:
        return None
    with on_host():
        found = duals.marginals(lifted, flat.encoding.encode(x, "x"), model.inequalities + model.equalities)
    return None if found is None else flat.sign * found + 0.0
