"""Warnings about a model that runs, but likely not as its author meant."""

import dis
import warnings
from collections.abc import Iterable, Iterator
from types import CodeType
from typing import Any

import jax
import numpy as np

from jaxeda.model.encoding import Encoding
from jaxeda.model.variables import Categorical


def warn_if_labels_are_ignored(encoding: Encoding, functions: Iterable[Any], jaxpr: Any) -> None:
    """Python takes `v["metal"] == "tin"` to be False, with no error.

    That shows in a function's own code if it is written just so, and otherwise only as an index that nothing uses.
    """
    names = [name for name, variable in encoding.variables.items() if isinstance(variable, Categorical)]
    if not names:
        return
    compared = {key for function in functions for key in _keys_compared_with_text(getattr(function, "__code__", None))}
    used = set(map(id, jaxpr.outvars))
    for eqn in reversed(jaxpr.eqns):
        if not used.isdisjoint(map(id, eqn.outvars)):
            used.update(map(id, eqn.invars))
    # `Encoding.unpack` comes first in the trace, and converts each Categorical once.
    indices = (eqn.outvars[0] for eqn in jaxpr.eqns if eqn.primitive.name == "convert_element_type")
    for name, index in zip(names, indices, strict=False):
        unused = id(index) not in used and encoding.variables[name].size
        if unused or name in compared:
            warnings.warn(
                f"the Categorical {name!r} {'has no effect on the model' if unused else 'is compared with a string'}. "
                f"A model sees the index of its label, so write v[{name!r}] == labels.index(label); comparing it with "
                "a string is always False.",
                stacklevel=2,
            )


def _keys_compared_with_text(code: Any) -> Iterator[Any]:
    """Each key in a `mapping[key] == "text"` of this code, or of the functions defined in it."""
    if not isinstance(code, CodeType):
        return
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for key, lookup, text, comparison in zip(steps, steps[1:], steps[2:], steps[3:], strict=False):
        is_lookup = lookup.opname == "BINARY_SUBSCR" or lookup.argrepr == "[]"  # The latter from Python 3.14.
        are_texts = all(step.opname == "LOAD_CONST" and isinstance(step.argval, str) for step in (key, text))
        if is_lookup and are_texts and comparison.opname == "COMPARE_OP":
            yield key.argval
    for constant in code.co_consts:
        yield from _keys_compared_with_text(constant)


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


def warn_if_draws_differ(equations: list[Any]) -> None:
    """Call it for a model that was traced in float64, in a process whose own precision is float32."""
    if any(eqn.primitive.name == "random_bits" and eqn.params["bit_width"] == 64 for eqn in equations):
        warnings.warn(
            "the model draws random numbers, and a solve draws them in float64, which gives other numbers than your "
            "own float32 call gets. To get the same, pass dtype=jnp.float32 (or jnp.int32) to jax.random, or draw "
            "them outside the model.",
            stacklevel=2,
        )
