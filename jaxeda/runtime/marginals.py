"""What a unit of slack in each constraint is worth at an answer."""

import math
from collections.abc import Mapping
from typing import Any

from jaxeda.arrays import on_host
from jaxeda.hybrid import pace
from jaxeda.local import sensitivity
from jaxeda.model.model import Model
from jaxeda.model.problem import Problem, flat_of
from jaxeda.model.settings import float64
from jaxeda.model.variables import Floats
from jaxeda.runtime import host_model


def marginals(model: Model, x: Floats) -> Floats:
    """The change in the objective that is minimised, with the inequalities first. Call it in float64."""
    count, reading = model.inequalities + model.equalities, host_model.read(model)
    if pace.is_large(model) and (lifted := reading.lifted(model, math.inf)) is not None:
        from jaxeda.milp import duals  # HiGHS takes a while to import.

        with on_host():
            return duals.marginals(lifted, x, count)
    in_numpy = host_model.of(model, reading.tape)
    with on_host():
        return -sensitivity.conditions(in_numpy, x).multipliers[:count]  # type: ignore[arg-type,return-value]


def marginals_at(problem: Problem, x: Mapping[str, Any]) -> Floats:
    """In the user's sense, for a problem without `args`."""
    flat = flat_of(problem)
    with float64():
        return flat.sign * marginals(flat.model(), flat.encoding.encode(x, "x")) + 0.0
