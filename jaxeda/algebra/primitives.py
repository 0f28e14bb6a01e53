"""The functions that a graph's nodes apply. Each takes `numpy` or `jax.numpy` first. Truth is 1 or 0."""

from collections.abc import Callable
from typing import Any


def _hypotenuse(xp: Any, gap: Any, width: Any) -> Any:
    return xp.sqrt(xp.minimum(gap**2, 1e30) + width**2 + 1e-36)


def _maximum(xp: Any, a: Any, b: Any, width: Any) -> Any:
    """The larger, with its kink rounded over `width`; exact when that is 0."""
    return xp.maximum(a, b) + width**2 / (2 * (_hypotenuse(xp, a - b, width) + xp.abs(a - b)))


def _named(name: str) -> Callable[..., Any]:
    return lambda xp, *operands: getattr(xp, name)(*operands)


_NUMPY = "sqrt exp log log10 sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh atan2 floor ceil trunc"

PRIMITIVES: dict[str, Callable[..., Any]] = {
    **{name: _named(name) for name in [*_NUMPY.split(), "power", "divide", "fmod"]},
    "maximum": _maximum,
    "maximum slope": lambda xp, gap, width: (1 + xp.clip(gap / _hypotenuse(xp, gap, width), -1, 1)) / 2,
    "maximum curvature": lambda xp, gap, width: (
        (width / _hypotenuse(xp, gap, width)) ** 2 / (2 * _hypotenuse(xp, gap, width))
    ),
    "if": lambda xp, condition, a, b: xp.where(condition != 0, a, b),
    "<": lambda xp, a, b: xp.where(a < b, 1.0, 0.0),
    "<=": lambda xp, a, b: xp.where(a <= b, 1.0, 0.0),
    "==": lambda xp, a, b: xp.where(a == b, 1.0, 0.0),
    "round": lambda xp, a: xp.sign(a) * xp.floor(xp.abs(a) + 0.5),
}
JUMPING = {"floor", "ceil", "trunc", "round", "fmod", "if", "<", "<=", "=="}
