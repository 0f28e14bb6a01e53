"""Give back their digits to decimals that were typed into a JAX array, and so rounded, while JAX was in float32.

Typed numbers have few digits. Computed ones, such as a network's weights, use all that float32 has, and lost none.
"""

from typing import Any

import jax
import numpy as np

_MOST_TO_RESTORE = 10**6  # Numbers in one array. Nobody types more, and each takes a microsecond.


def restored(arrays: list[Any]) -> list[Any]:
    """The same arrays, but each that was typed and rounded is in float64, with its shortest decimals."""
    singles = [getattr(a, "dtype", None) == np.float32 and not isinstance(a, jax.core.Tracer) for a in arrays]
    return [
        in_decimals(array) if is_single and _was_typed(array, sum(singles) == 1) else array
        for array, is_single in zip(arrays, singles, strict=True)
    ]


def in_decimals(array: Any) -> Any:
    return np.asarray(array, np.float32).astype(str).astype(np.float64)


def _was_typed(array: Any, is_alone: bool) -> bool:
    sample = np.asarray(array).ravel()[:200]
    sample = sample[np.isfinite(sample)]
    rounded = sample[in_decimals(sample) != sample]
    digits = 6 if len(rounded) > 2 or is_alone else 3  # One weight in ten has only six by chance.
    are_short = [np.float32(f"{value:.{digits}g}") == value for value in rounded]
    return bool(are_short) and np.mean(are_short) > 0.7 and np.size(array) <= _MOST_TO_RESTORE
