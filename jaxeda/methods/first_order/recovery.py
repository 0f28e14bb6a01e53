"""Go on after a model's callback has raised an error, as diffrax does when a simulation fails.

The error ends the compiled program, so the host changes the state before the step and tries again. For such a model a
step is one iteration or one batch, which tells the host what has failed.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda.core import random
from jaxeda.core.arrays import on_host
from jaxeda.model.model import Model
from jaxeda.nlp import lbfgs
from jaxeda.search.base import State

_TRIES, _MOST_ERRORS = 6, 30  # For one batch: before it goes without values, and before the search ends.
_GENERATIONS_TO_BEGIN = 200  # Without any finite point.


def rows_of(model: Model, state: State, x: Array) -> Array:
    """The rows of a batch. With each error about half as many points are evaluated, and the others get NaN."""
    keys, errors = random.Draws(state.stream, 3).uniform(len(x)), state.search.errors
    is_kept = (keys <= jnp.maximum(0.5**errors, jnp.min(keys)))[:, None]
    unknown = jnp.full((len(x), 1 + model.inequalities + model.equalities), np.nan)
    rows = lax.cond(errors < _TRIES, lambda: model.rows(jnp.where(is_kept, x, x[keys.argmin()]).T).T, lambda: unknown)
    return jnp.where(is_kept, rows, unknown)


def after_error(state: State) -> State | None:
    """The state of one run, in NumPy, from which to try again. None gives up."""
    search = state.search
    if search.errors >= _MOST_ERRORS or (state.generation > _GENERATIONS_TO_BEGIN and state.best.violation == np.inf):
        return None
    if search.descent.is_running:
        return state._replace(search=search._replace(descent=lbfgs.refused(search.descent)))
    with on_host():
        return state._replace(search=search._replace(errors=search.errors + 1), stream=random.advance(state.stream))
