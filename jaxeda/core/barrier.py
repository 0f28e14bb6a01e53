"""A barrier to fusion on a CPU, which also holds in a caller's own `jit`, where we cannot choose XLA's options.

On a CPU, XLA removes `lax.optimization_barrier` before it fuses. It does keep a call that is marked as not to be
inlined, and such a call costs little when it only returns its operand.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_BARRIER = Primitive("jaxeda_barrier")
_is_kept = contextvars.ContextVar("is_kept", default=False)


def barrier(array: Any) -> Any:
    """The same array. Only a traced one needs a barrier."""
    return _BARRIER.bind(array) if isinstance(array, jax.core.Tracer) else array


@contextlib.contextmanager
def kept_by_options() -> Iterator[None]:
    """A scope for lowering a program whose options keep XLA's own barriers, so that it needs no calls."""
    before = _is_kept.set(True)
    try:
        yield
    finally:
        _is_kept.reset(before)


def _in_a_call(array: Array) -> Any:
    """JAX would leave out a call whose body is empty."""
    return set_xla_metadata(jax.jit(lax.optimization_barrier)(array), inlineable="false")


_lowered, _lowered_as_a_call = (mlir.lower_fun(f, False) for f in (lax.optimization_barrier, _in_a_call))


def _lowered_on_a_cpu(context: Any, operand: Any) -> Any:
    return (_lowered if _is_kept.get() else _lowered_as_a_call)(context, operand)


_BARRIER.def_impl(lambda array: array)
_BARRIER.def_abstract_eval(lambda shape: shape)
ad.deflinear(_BARRIER, lambda cotangent: [cotangent])
batching.primitive_batchers[_BARRIER] = lambda arrays, axes: (_BARRIER.bind(*arrays), axes[0])
mlir.register_lowering(_BARRIER, lambda context, operand: [operand])  # An accelerator gains by all fusion.
mlir.register_lowering(_BARRIER, _lowered_on_a_cpu, platform="cpu")
