"""One key for each run, which depends on the seed and the run's number and on nothing else."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxeda.errors import whole_number
from jaxeda.model.arguments import is_key


def entropy_of(seed: Any) -> int:
    """A JAX key, new or old style, counts as the number that its words spell, so `jax.random.key(7)` is 7."""
    words = jax.random.key_data(seed) if is_key(seed) else seed
    if getattr(words, "dtype", None) == np.uint32 and np.ndim(words) == 1:
        return int.from_bytes(np.asarray(words, ">u4").tobytes())
    return whole_number("seed", seed, 0)


def run_keys(seed: Any, runs: Iterable[int]) -> NDArray[np.uint32]:
    """NumPy's `SeedSequence` takes a seed of any size whole, where `jax.random.key` may drop its high bits."""
    entropy = entropy_of(seed)
    return np.array([np.random.SeedSequence(entropy, spawn_key=(run,)).generate_state(2) for run in runs])
