"""What a model's size asks of a method, and about what pure steps cost, in seconds of a usual processor."""

import math

from jaxeda.model.model import Model

_COMPILING = 6.0
# Past these, sparse local solves beat dense ones; and past the arithmetic in a Hessian, first-order steps do.
_MOST_DENSE_VARIABLES, _MOST_DENSE_WORK, _MOST_ARITHMETIC_FOR_A_HESSIAN = 100, 2e7, 2e7
# Enumerating a whole space takes about as long as the shortest search.
MOST_TO_ENUMERATE, MOST_TO_ENUMERATE_BY_CALLBACK = 2**17, 2**10


def work_of(model: Model) -> int:
    """About the arithmetic of one dense Newton iteration."""
    n = model.space.size
    return n * n * (n + model.inequalities + model.equalities)


def is_large(model: Model) -> bool:
    """Whether sparse algebra beats the lanes' dense one."""
    return model.space.size > _MOST_DENSE_VARIABLES or work_of(model) > _MOST_DENSE_WORK


def has_expensive_hessian(model: Model) -> bool:
    """Whether the model's own Hessian outweighs the algebra, as with a simulation, a factorisation or a network."""
    return model.space.size * model.functions.arithmetic > max(_MOST_ARITHMETIC_FOR_A_HESSIAN, 3 * work_of(model))


def is_matrix_free(model: Model) -> bool:
    """Whether the optimality conditions at an answer are solved from gradients, with no dense matrix."""
    return is_large(model) and model.functions.gradient_mode is not None


def work_of_steps(steps: int, of_a_step: tuple[float, float], in_numpy: float) -> float:
    early, late = of_a_step
    return (
        steps * early
        if steps <= in_numpy
        else in_numpy * early + _COMPILING * (in_numpy > 0) + (steps - in_numpy) * late
    )


def steps_for(work: float, of_a_step: tuple[float, float], in_numpy: float) -> int:
    """The inverse of `work_of_steps`, and at least 1."""
    early, late = of_a_step
    beyond = work - in_numpy * early
    steps = work / early if beyond <= 0 else in_numpy + max(beyond - _COMPILING * (in_numpy > 0), 0) / late
    return max(math.ceil(steps), 1)
