"""What a unit of slack in each constraint is worth at an answer."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.core import platforms
from jaxeda.core.arrays import on_host
from jaxeda.core.scopes import float64, for_callbacks
from jaxeda.methods import mip
from jaxeda.methods.mip import has_highs
from jaxeda.model.flat import FlatProblem
from jaxeda.model.model import Model
from jaxeda.model.problem import Problem, flat_of
from jaxeda.model.traced import TracedFunctions
from jaxeda.model.variables import Floats
from jaxeda.nlp import matrix_free, sensitivity
from jaxeda.run import host_model
from jaxeda.search import cost_model
from jaxeda.symbolic.lifted import Lifted
from jaxeda.symbolic.survey import survey

_MOST_FOR_DENSE_ALGEBRA = 200  # Variables.


def marginals(problem: FlatProblem, model: Model, x: Floats) -> Floats:
    """In the user's sense, with the inequalities first, and NaN unless the optimality conditions hold at `x`.

    Call it in float64.
    """
    count = model.inequalities + model.equalities
    if not model.space.reals:
        return np.zeros(count)
    declared = problem.declared_space  # A bound that we have derived from a constraint must not take its share.
    found = None
    if cost_model.is_large(model) and has_highs() and (lifted := _lifted(model)) is not None:
        found = mip.marginals(lifted, declared, x, count)
    elif cost_model.is_matrix_free(model):
        with for_callbacks(model.functions.may_call_host), platforms.on_the_cpu():
            found = np.asarray(_without_matrices(dataclasses.replace(model, space=declared), x))
    if found is not None and (np.isfinite(found).all() or model.space.size > _MOST_FOR_DENSE_ALGEBRA):
        return problem.sign * found + 0.0
    in_numpy = host_model.of(dataclasses.replace(model, space=declared), host_model.read(model).tape)
    with on_host():
        where = sensitivity.conditions(in_numpy, x)  # type: ignore[arg-type]
        hold = sensitivity.are_near(in_numpy, where, x)  # type: ignore[arg-type]
        weights = sensitivity.one_sided_weights(in_numpy, where) if hold else np.full(1 + count, np.nan)
    return -problem.sign * np.asarray(weights[1:]) + 0.0


def _lifted(model: Model) -> Lifted | None:
    if isinstance(model.functions, TracedFunctions):
        found = survey(model.functions, model.data)
        if found is None or found.is_a_simulation(model):
            return None
    return host_model.read(model).lifted(model, math.inf)


@jax.jit
def _without_matrices(model: Model, x: Array) -> Array:
    where = matrix_free.conditions(model, x)
    return jnp.where(sensitivity.are_near(model, where, x) & ~where.is_unknown[1:], -where.weights[1:], np.nan)


def marginals_at(problem: Problem, x: Mapping[str, Any]) -> Floats:
    """For a problem without `args`."""
    flat = flat_of(problem)
    with float64():
        return marginals(flat, flat.model(), flat.encoding.encode(x, "x"))
