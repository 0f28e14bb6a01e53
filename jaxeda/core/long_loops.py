"""Keep long loops linear in their length with jaxlib 0.11.1.

On a CPU, XLA compiles a loop with a small body into one kernel. In that version, such a kernel copies a whole array to
write one entry. A `scan` that stacks its outputs, and the gradient of any `scan`, then take quadratic time.
"""

import contextlib
from collections.abc import Iterable
from typing import Any

import jaxlib
from jax.experimental.xla_metadata import set_xla_metadata

_IS_AFFECTED = jaxlib.__version__ == "0.11.1"
_LONG = 256  # Below this, the copies cost less than a kernel for each operation would.


def in_linear_time(equations: Iterable[Any]) -> contextlib.AbstractContextManager[Any]:
    """A scope for binding an equation, given all those that are nested in it.

    XLA leaves a loop with this attribute as it is. Unlike a compiler option, an attribute holds in a caller's `jit`,
    and JAX hands it on to the loops of the derivatives.
    """
    if _IS_AFFECTED and any(map(_may_be_long, equations)):
        return set_xla_metadata(xla_cpu_small_call="false")
    return contextlib.nullcontext()


def _may_be_long(eqn: Any) -> bool:
    return eqn.primitive.name == "while" or (eqn.primitive.name == "scan" and eqn.params["length"] >= _LONG)
