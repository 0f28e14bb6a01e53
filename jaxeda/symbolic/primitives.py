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


def _to_places(xp: Any, a: Any, places: Any) -> Any:
    """Round to decimal places as printing would: by the exact value of `a`, and a true tie to even."""
    up, down = _shifts(xp, places)
    scaled, high = a * up / down, xp.asarray(a).astype("float32").astype(xp.result_type(a))
    lost = (high * up - a * up) + (a - high) * up  # What the product's rounding dropped.
    false_tie = (xp.abs(scaled - xp.rint(scaled)) == 0.5) & (xp.abs(lost) > 0)
    return xp.where(false_tie, xp.floor(scaled) + (lost > 0), xp.rint(scaled)) * down / up


def _cut_to_places(xp: Any, a: Any, places: Any) -> Any:
    up, down = _shifts(xp, places)
    return xp.where(_to_places(xp, a, places) == a, a, xp.trunc(a * up / down) * down / up)


def _shifts(xp: Any, places: Any) -> tuple[Any, Any]:
    places = xp.clip(xp.trunc(places), -300, 300)
    return 10.0 ** xp.maximum(places, 0), 10.0 ** xp.maximum(-places, 0)


# NumPy and JAX's primitives have these under the same names.
FROM_NUMPY = [
    *("sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("asin", "acos", "atan", "asinh", "acosh", "atanh", "atan2", "floor", "ceil"),
]

PRIMITIVES: dict[str, Callable[..., Any]] = {
    **{name: _named(name) for name in [*FROM_NUMPY, "log10", "trunc", "rint", "power", "divide", "fmod"]},
    "logistic": lambda xp, a: 1 / (1 + xp.exp(-a)),
    "signed power": lambda xp, a, b: xp.sign(a) * xp.abs(a) ** b,
    "absolute power": lambda xp, a, b: xp.abs(a) ** b,
    "maximum": _maximum,
    "maximum slope": lambda xp, gap, width: (1 + xp.clip(gap / _hypotenuse(xp, gap, width), -1, 1)) / 2,
    "maximum curvature": lambda xp, gap, width: (
        (width / _hypotenuse(xp, gap, width)) ** 2 / (2 * _hypotenuse(xp, gap, width))
    ),
    "if": lambda xp, condition, a, b: xp.where(condition != 0, a, b),
    "<": lambda xp, a, b: xp.where(a < b, 1.0, 0.0),
    "<=": lambda xp, a, b: xp.where(a <= b, 1.0, 0.0),
    "==": lambda xp, a, b: xp.where(a == b, 1.0, 0.0),
    "to places": _to_places,
    "cut to places": _cut_to_places,
}
FLAT = {"floor", "ceil", "trunc", "rint", "to places", "cut to places", "<", "<=", "=="}  # Their derivatives are 0.
JUMPING = FLAT | {"fmod", "if"}
