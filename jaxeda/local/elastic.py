"""Elastic constraints: c ≤ 0 becomes c + room − excess = 0, at a price for each unit of excess.

With a logarithmic barrier on both slacks, their best values have a closed form, and each constraint becomes one smooth
term of a merit function. After Curtis (2012), "A penalty-interior-point algorithm for nonlinear constrained
optimization".
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.model.model import Model


def slacks(c: Array, price: Array, barrier: Array) -> tuple[Array, Array]:
    """The room r and excess s that minimise ρ s − μ ln r − μ ln s subject to c + r − s = 0."""
    width = barrier / price
    # The smaller slack is w + (√(c² + 4w²) − |c|) / 2, written so that nothing cancels.
    smaller = width + 2 * width**2 / (jnp.sqrt(c**2 + 4 * width**2) + jnp.abs(c))
    return smaller + jnp.maximum(-c, 0), smaller + jnp.maximum(c, 0)


def cost(c: Array, price: Array, barrier: Array) -> Array:
    """That minimum, up to a constant. Its slope in c is μ / r."""
    room, excess = slacks(c, price, barrier)
    return price * excess - barrier * jnp.log(room * price * (excess * price / barrier) / barrier)


def sides(model: Model, rows: Array) -> Array:
    """From a model's stacked rows: the inequalities, the equalities, and the equalities negated."""
    return jnp.concatenate([rows[1:], -rows[1 + model.inequalities :]])


def per_row(model: Model, per_side: Array, sign: float) -> Array:
    """Add each equality's second side, times `sign`, to its first."""
    count = model.inequalities + model.equalities
    return per_side[:count] + sign * jnp.pad(per_side[count:], (model.inequalities, 0))


def tolerances(model: Model, of_inequalities: float = 1, of_equalities: float = 1) -> Array:
    """These multiples of each side's tolerance."""
    equality = np.arange(model.inequalities + 2 * model.equalities) >= model.inequalities
    return jnp.where(equality, of_equalities * model.equality_tolerance, of_inequalities * model.inequality_tolerance)
