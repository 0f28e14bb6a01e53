"""What a model's size asks of the hybrid, and about what its steps cost, in seconds of a usual processor."""

import math
from typing import Any

from jaxeda.hybrid import tuning
from jaxeda.model.model import Model

_IN_NUMPY, _COMPILED, _COMPILING = 0.016, 0.0008, 6.0  # The cost of a step apart from its arithmetic, and once.


def work_of(model: Model) -> int:
    """About the arithmetic of one dense Newton iteration."""
    n = model.space.size
    return n * n * (n + model.inequalities + model.equalities)


def is_large(model: Model) -> bool:
    """Whether sparse algebra beats the lanes' dense one."""
    return model.space.size > tuning.MOST_DENSE_VARIABLES or work_of(model) > tuning.MOST_DENSE_WORK


def has_expensive_hessian(model: Model) -> bool:
    """Whether the model's own Hessian outweighs the algebra, as with a simulation, a factorisation or a network."""
    return model.space.size * model.functions.arithmetic > max(tuning.MOST_ARITHMETIC_FOR_LANES, 3 * work_of(model))


def shuns_matrices(model: Model) -> bool:
    """Whether the optimality conditions at an answer are solved from gradients, with no dense matrix."""
    return is_large(model) and model.functions.gradient_mode is not None


def lanes_for(model: Model, in_numpy: bool = False) -> int:
    if not model.functions.relaxable:  # It is evaluated on the host, one point at a time, so a batch saves nothing.
        return 2
    lanes = next((count for most, count in tuning.LANES_BY_WORK if work_of(model) < most), 1)
    if in_numpy:
        return lanes
    return min(lanes, tuning.MOST_COMPILED_LANES if model.space.reals else tuning.MOST_COMPILED_LANES_WITHOUT_REALS)


def work_of_steps(steps: int, algorithm: Any, model: Model, in_numpy: float) -> float:
    early, late = _of_a_step(algorithm, model)
    return (
        steps * early
        if steps <= in_numpy
        else in_numpy * early + _COMPILING * (in_numpy > 0) + (steps - in_numpy) * late
    )


def steps_for(work: float, algorithm: Any, model: Model, in_numpy: float) -> int:
    """The inverse of `work_of_steps`, and at least 1."""
    early, late = _of_a_step(algorithm, model)
    beyond = work - in_numpy * early
    steps = work / early if beyond <= 0 else in_numpy + max(beyond - _COMPILING * (in_numpy > 0), 0) / late
    return max(math.ceil(steps), 1)


def _of_a_step(algorithm: Any, model: Model) -> tuple[float, float]:
    arithmetic = (algorithm.lanes or 8) * tuning.ITERATIONS * (1.5e-10 * work_of(model) + 3e-8 * model.functions.width)
    return _IN_NUMPY + arithmetic, _COMPILED + arithmetic
