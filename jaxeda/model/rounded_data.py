"""The warning about data that JAX has rounded to float32 before a solve sees it."""

import warnings
from typing import Any

import jax
import numpy as np


def warn_if_rounded(what: str, arrays: list[Any]) -> None:
    """Warn about decimals that were typed into a JAX array, and so rounded, while JAX was in float32.

    Typed numbers have few digits. Computed ones, such as a network's weights, use all that float32 has, and lost none.
    """
    singles = [a for a in arrays if getattr(a, "dtype", None) == np.float32 and not isinstance(a, jax.core.Tracer)]
    for array in singles:
        sample = np.asarray(array).ravel()[:200]
        sample = sample[np.isfinite(sample)]
        rounded = sample[sample.astype(str).astype(np.float64) != sample]
        digits = 6 if len(rounded) > 2 or len(singles) == 1 else 3  # One weight in ten has only six by chance.
        if rounded.size and np.mean([np.float32(f"{value:.{digits}g}") == value for value in rounded]) > 0.7:
            warnings.warn(
                f"{what} in float32: {rounded[0]!s} is really {float(rounded[0])!r}. "
                "Make it with numpy.array, or call jnp.array inside the function, to keep float64.",
                stacklevel=2,
            )
            return
