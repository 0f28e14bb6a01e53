"""What a unit of slack in each constraint is worth at an answer."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxeda._jax.scopes import float64
from jaxeda.arrays import on_host
from jaxeda.hybrid import cost_model
from jaxeda.mip.availability import has_highs
from jaxeda.model.flat import FlatProblem
from jaxeda.model.model import Model
from jaxeda.model.problem import Problem, flat_of
from jaxeda.model.variables import Floats
from jaxeda.nlp import sensitivity
from jaxeda.run import host_model

_MOST_FOR_DENSE_ALGEBRA = 200  # Variables.


def marginals(problem: FlatProblem, model: Model, x: Floats) -> Floats:
    """In the user's sense, with the inequalities first, and NaN unless the optimality conditions hold at `x`.

    Call it in float64.
    """
    count, reading = model.inequalities + model.equalities, host_model.read(model)
    if not model.space.reals:
        return np.zeros(count)
    declared = problem.declared_space  # A bound that we have derived from a constraint must not take its share.
    if cost_model.is_large(model) and (lifted := reading.lifted(model, math.inf)) is not None and has_highs():
        from jaxeda.mip import duals  # HiGHS takes a while to import.

        with on_host():
            found = duals.marginals(lifted, declared, x, count)
        if np.isfinite(found).all() or model.space.size > _MOST_FOR_DENSE_ALGEBRA:
            return problem.sign * found + 0.0
    in_numpy = host_model.of(dataclasses.replace(model, space=declared), reading.tape)
    with on_host():
        where = sensitivity.conditions(in_numpy, x)  # type: ignore[arg-type]
        hold = sensitivity.are_near(in_numpy, where, x)  # type: ignore[arg-type]
    return np.where(hold & ~where.is_unbounded[1:], -problem.sign * where.weights[1:] + 0.0, np.nan)


def marginals_at(problem: Problem, x: Mapping[str, Any]) -> Floats:
    """For a problem without `args`."""
    flat = flat_of(problem)
    with float64():
        return marginals(flat, flat.model(), flat.encoding.encode(x, "x"))
