"""A counter-based generator that costs a few vector instructions a number.

`jax.random` would take longer than the rest of a generation, to run and to compile. Here number i of a generation is a
hash of i and the run's 64-bit stream state. All arithmetic is 32-bit, so it works with x64 on or off.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda.core.arrays import stored, xp
from jaxeda.errors import InputError

_u32 = np.uint32
_AHEAD = 2048  # In NumPy each call costs more than many numbers.


def _hashed(x: Array) -> Array:
    """A 32-bit hash, with the constants of "lowbias32" from Wellons's hash-prospector (public domain)."""
    x = (x ^ (x >> _u32(16))) * _u32(0x7FEB352D)
    x = (x ^ (x >> _u32(15))) * _u32(0x846CA68B)
    return x ^ (x >> _u32(16))


_traced_once = jax.jit(_hashed)  # For each shape, and not at every draw.


def _mix(x: Any) -> Any:
    return _hashed(x) if xp.is_numpy else _traced_once(x)


def advance(stream: Array) -> Array:
    """The next generation's stream state: two Feistel rounds, so that distinct states stay distinct."""
    first = stream[0] ^ _mix(stream[1] + _u32(0x9E3779B9))
    return xp.stack([first, stream[1] ^ _mix(first + _u32(0x85EBCA6B))])


def stream_of(key: Array) -> Array:
    """The stream state that a JAX key, new or old style, starts."""
    words = jax.random.key_data(key) if jnp.issubdtype(jnp.result_type(key), jax.dtypes.prng_key) else key
    if jnp.ndim(words) != 1 or jnp.result_type(words) != np.uint32:
        raise InputError("key must be one key, such as jax.random.key(0); use jax.vmap for several")
    return advance(advance(jnp.asarray(words)[-2:]))


class Draws:
    """The random numbers of one generation. Each call takes counters that no earlier call has used."""

    def __init__(self, stream: Array, part: int = 0, ahead: int = 0) -> None:
        """Separate parts of one generation, 0 to 15, draw from separate counters.

        Uniform numbers are made at least `ahead` at a time, so that many small draws compile to one kernel.
        """
        self._offset, self._mask, self._used = stream[0], stream[1], part << 28
        self._ready: Any = np.zeros(0)
        self._ahead = _AHEAD if xp.is_numpy else ahead

    def _bits(self, *shape: int) -> Array:
        count = math.prod(shape)
        counters = (np.arange(count, dtype=np.uint32) if xp.is_numpy else lax.iota(np.uint32, count)) + _u32(self._used)
        self._used += count
        bits = _mix(_mix(counters + self._offset) ^ self._mask)
        # In a flat loop of their own, many numbers fill twice the lanes that they would among floats.
        return (stored(bits) if count >= 100 and not self._ahead else bits).reshape(shape)

    def uniform(self, *shape: int) -> Array:
        """Uniform in [0, 1), to 31 bits (24 in float32)."""
        if not self._ahead:
            return self._fresh(*shape)
        if (count := math.prod(shape)) > len(self._ready):
            used, self._ready = self._used, stored(self._fresh(max(count, self._ahead)))
            self._used = used
        numbers, self._ready, self._used = self._ready[:count], self._ready[count:], self._used + count
        return numbers.reshape(shape)  # type: ignore[no-any-return]

    def _fresh(self, *shape: int) -> Array:
        precision = 31 if xp.is_numpy or jnp.result_type(float) == np.float64 else 24
        return (self._bits(*shape) >> _u32(32 - precision)).astype(np.int32).astype(float) * 2.0**-precision

    def fine_uniform(self, values: int, *shape: int) -> Array:
        """Uniform in [0, 1), fine enough to choose evenly among this many values."""
        coarse = self.uniform(*shape)
        return coarse if values < 2**16 else coarse + self.uniform(*shape) * 2.0**-31

    def below(self, count: int | Array, *shape: int) -> Array:
        """Whole numbers from 0 to `count` - 1."""
        return jnp.minimum((self.uniform(*shape) * count).astype(np.int32), count - 1)

    def normal(self, *shape: int) -> Array:
        """By the Box–Muller transform."""
        radius = jnp.sqrt(-2 * jnp.log(1 - self.uniform(*shape)))
        return radius * sine_near_zero(2 * np.pi * (jnp.abs(self.uniform(*shape) - 0.5) - 0.25))

    def cauchy(self, *shape: int) -> Array:
        """tan(π (u − 1/2))."""
        u = self.uniform(*shape)
        return sine_near_zero(np.pi * (u - 0.5)) / sine_near_zero(np.pi * jnp.clip(jnp.minimum(u, 1 - u), 2.0**-53))


def sine_near_zero(angle: Array) -> Array:
    """From −π/2 to π/2, by its Taylor series. XLA's own sine is a scalar call, which costs ten times as much."""
    square, total = angle * angle, jnp.zeros_like(angle)
    for power in range(21, 0, -2):
        total = 1 / math.factorial(power) - square * total
    return angle * total
