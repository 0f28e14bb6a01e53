"""Turn the end of a local solve into valid points worth evaluating."""

from jax import Array

from jaxeda.core.arrays import xp
from jaxeda.model.space import Space, along

VARIANTS = 4


def variants(space: Space, x: Array) -> Array:
    """`VARIANTS` versions of each member of (variables, members), the tidiest first.

    An interior-point method never reaches a bound, nor an optimum whose feasible set has no interior. Such optima
    mostly lie on a bound or at round numbers, so the reals are also tried there.
    """
    lower, upper = along(space.lower, x), along(space.upper, x)

    def attracted(reach: float) -> Array:
        near = reach * xp.clip(xp.abs(x), 1, 100)
        whole = xp.where(xp.abs(x - xp.round(x)) < near, xp.round(x), x)
        return xp.where(x - lower < near, lower, xp.where(upper - x < near, upper, whole))

    return xp.concatenate([attracted(1e-4), attracted(1e-7), xp.round(x * 1e7) / 1e7, x], axis=1)
