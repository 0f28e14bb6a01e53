"""CaR's cutting strategy."""

import jax.numpy as jnp
from jax import Array

from jaxeda.search.order import Points


def cut(points: Points, best: Points) -> Array:
    """The violation plus, once `best` is feasible, max(0, f − f_best)."""
    excess = jnp.where(
        (best.violation == 0) & (points.objective > best.objective), points.objective - best.objective, 0
    )
    return points.violation + excess
