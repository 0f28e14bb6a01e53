"""What becomes of a real value that has left its bounds. The papers do not say."""

from jax import Array

from jaxeda.core.arrays import xp
from jaxeda.core.random import Draws
from jaxeda.model.space import Space

REPAIRS = ("reflect", "clip", "redraw", "stay")


def reflect(x: Array, lower: Array, upper: Array) -> Array:
    """Mirror values in the bound that they crossed. One that then crosses the other bound stops on it."""
    lower, upper = lower[:, None], upper[:, None]
    x = xp.where(x < lower, 2 * lower - x, xp.where(x > upper, 2 * upper - x, x))
    return xp.where(x > lower, xp.where(x < upper, x, upper), lower)


def repaired(how: str, x: Array, origin: Array, space: Space, draws: Draws) -> Array:
    """The reals `x`, made from `origin`, brought back within their bounds by one of `REPAIRS`."""
    lower, upper = space.lower[: space.reals], space.upper[: space.reals]
    if how == "reflect":
        return reflect(x, lower, upper)
    if how == "clip":
        return xp.clip(x, lower[:, None], upper[:, None])
    instead = origin if how == "stay" else space.uniform_reals(draws.uniform(*x.shape))
    return xp.where((lower[:, None] <= x) & (x <= upper[:, None]), x, instead)
