"""When the hybrid stops by itself."""

import numpy as np
from jax import Array

from jaxeda.arrays import xp
from jaxeda.model.model import Model
from jaxeda.operators.order import Points


def steps_to_wait(model: Model, best: Points, improved_at: Array) -> Array:
    """The more there is to search, and the longer it took to find the best point, the longer the wait for a better."""
    least = 300 if not model.functions.relaxable else 600 if model.functions.may_jump else 150
    steps = least + 60 * model.space.discretes + 15 * model.space.reals + 4 * improved_at
    return steps * xp.where(best.violation == 0, 1, xp.where(best.violation < np.inf, 2, 0.5))  # type: ignore[no-any-return]
