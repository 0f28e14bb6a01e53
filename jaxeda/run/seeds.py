"""One key for each run, which depends on the seed and the run's number and on nothing else."""

import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxeda.errors import InputError, whole_number
from jaxeda.model.arguments import is_key

# The constants of `SeedSequence`, whose streams NumPy promises to keep.
_INTO_THE_POOL, _OUT_OF_THE_POOL, _MIX = (0x43B0D7E5, 0x931E8875), (0x8B51F9DD, 0x58F38DED), (0xCA01F9DD, 0x4973F715)


def entropy_of(seed: Any) -> int:
    """A JAX key, new or old style, counts as the number that its words spell, so `jax.random.key(7)` is 7."""
    words = jax.random.key_data(seed) if is_key(seed) else seed
    if getattr(words, "dtype", None) == np.uint32 and np.ndim(words) == 1:
        return int.from_bytes(np.asarray(words, ">u4").tobytes())
    return whole_number("seed", seed, 0)


def run_keys(seed: Any, runs: Iterable[int]) -> NDArray[np.uint32]:
    """`np.random.SeedSequence(seed, spawn_key=(run,)).generate_state(2)`, for all runs at once.

    That takes a seed of any size whole, where `jax.random.key` may drop its high bits. It mixes the run's number into
    the seed's pool last, so only that step and the output's hash need repeating here (O'Neill's `seed_seq_fe`).
    """
    entropy = entropy_of(seed)
    numbers = np.arange(runs.start, runs.stop, runs.step) if isinstance(runs, range) else np.fromiter(runs, np.int64)
    if len(numbers) and not 0 <= numbers.min() <= numbers.max() < 2**32:
        raise InputError("the number of a run must be from 0 to 2**32 - 1")
    pool = np.random.SeedSequence(entropy).pool
    hashes_so_far = len(pool) * max(len(pool), math.ceil(entropy.bit_length() / 32))
    words = []
    for i in range(2):
        hashed = _hashed(numbers.astype(np.uint32), *_INTO_THE_POOL, hashes_so_far + i)
        mixed = pool[i : i + 1] * np.uint32(_MIX[0]) - hashed * np.uint32(_MIX[1])
        words.append(_hashed(mixed ^ (mixed >> 16), *_OUT_OF_THE_POOL, i))
    return np.stack(words, axis=1)


def _hashed(words: NDArray[np.uint32], first: int, ratio: int, earlier: int) -> NDArray[np.uint32]:
    """The hash's constant is multiplied by `ratio` at each use, of which there have been `earlier`."""
    before, after = (np.uint32(first * pow(ratio, uses, 2**32) % 2**32) for uses in (earlier, earlier + 1))
    product = (words ^ before) * after
    return product ^ (product >> 16)
