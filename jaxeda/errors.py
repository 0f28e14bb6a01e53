"""The error that bad input raises, and the checks that several layers share."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """A model, option or file that cannot be used. The message names the cause."""


class Slip(InputError):
    """Raised inside a model's function. The message goes on from "the objective function"."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the likeliest fix."""
    names = list(known)
    close = difflib.get_close_matches(str(name), names, n=1)
    listed = ", ".join(names[:24]) + (", ..." if len(names) > 24 else "")
    hint = f"did you mean {close[0]!r}? " if close else ""
    return InputError(f"unknown {kind} {name!r}; {hint}choose from: {listed}")


def whole_number(name: str, value: Any, least: int) -> int:
    """`value` as an int, which may be written as a float such as 2e5."""
    whole = isinstance(value, numbers.Integral) or (
        isinstance(value, numbers.Real) and math.isfinite(value) and float(value).is_integer()
    )
    if isinstance(value, bool) or not whole or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def non_negative(name: str, value: Any) -> float:
    """`value` as a float that is neither negative nor NaN."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) >= 0:
        raise InputError(f"{name} must be a number of at least 0, not {value!r}")
    return float(value)
