"""Find the reads and writes past the end of an array, which JAX clamps or drops with no error.

One that a `where` or a mask discards is harmless. So the model is traced again with a disturbance at each of them, and
only a point at which that changes a value is refused.
"""

import dis
import functools
import os
from collections.abc import Iterator
from types import CodeType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxeda.model.flat_jaxpr import inner_jaxprs, opened
from jaxeda.model.rewriting import bound, evaluated, rewritten
from jaxeda.model.source import is_library_file

_JAX, _JAXEDA = os.path.dirname(jax.__file__) + os.sep, os.path.dirname(os.path.dirname(__file__)) + os.sep
_INDEXING = (
    "getitem",
    "_IndexUpdateRef",
    "take",
    "dynamic_",
    "switch",
)  # In the names of the functions that a user calls.
_WRAPPERS = ("op", "reraise_with_filtered_traceback")
_WITH_BODIES = ("jit", "pjit", "closed_call", "scan", "while", "cond", "checkpoint", "remat2", "custom_jvp_call")
_DISTURBANCE = 1e3


class Site(NamedTuple):
    """A line of the user's that indexes an array."""

    filename: str
    line: int
    shape: tuple[int, ...]

    def __str__(self) -> str:
        return f"an array of shape {self.shape} ({self.filename}, line {self.line})"


def sites_of(jaxpr: Any, caller: Any = None) -> Iterator[Site]:
    for eqn in opened(jaxpr)[0].eqns:
        if site := _site(eqn, caller):
            yield site
        for inner in inner_jaxprs(eqn) if eqn.primitive.name in _WITH_BODIES else ():
            yield from sites_of(inner, _passed_on(eqn, caller))


def disturbed(jaxpr: Any, only: Site | None = None, caller: Any = None) -> Any:
    """The same jaxpr, but with other results where the index of a site, or of `only` this one, is out of range."""
    return rewritten(*opened(jaxpr), functools.partial(_results, only=only, caller=caller))


def _results(eqn: Any, operands: list[Any], only: Site | None, caller: Any) -> list[Any]:
    name, inward = eqn.primitive.name, _passed_on(eqn, caller)
    if name in _WITH_BODIES and any(any(sites_of(inner, inward)) for inner in inner_jaxprs(eqn)):
        if name not in ("scan", "while", "cond"):
            rule = functools.partial(_results, only=only, caller=inward)
            return evaluated(*opened(inner_jaxprs(eqn)[0]), operands, rule)
        eqn = eqn.replace(params={key: _rewritten(value, only, inward) for key, value in eqn.params.items()})
    results = bound(eqn, operands)
    if (site := _site(eqn, caller)) is None or only not in (None, site):
        return results
    if name == "clamp":
        return [jnp.where(results[0] == operands[1], results[0], operands[2] - results[0])]
    (result,), outside = results, _outside(eqn, operands)
    if result.dtype == bool:
        return [result ^ outside]
    if jnp.issubdtype(result.dtype, jnp.integer):
        is_filled = result == jnp.iinfo(result.dtype).min  # As `take` does.
        return [jnp.where(outside, jnp.where(is_filled, 1, result + 1), result)]
    if not jnp.issubdtype(result.dtype, jnp.inexact):
        return results
    size = sum(jnp.max(jnp.abs(_finite(part)), initial=0) for part in operands if jnp.result_type(part) == result.dtype)
    changed = _finite(result) + _DISTURBANCE * jnp.where(size > 0, size, 1)
    return [jnp.where(outside, changed.astype(result.dtype), result)]


def _finite(array: Any) -> Any:
    return jnp.where(jnp.isfinite(array), array, 0)


def _rewritten(param: Any, only: Site | None, caller: Any) -> Any:
    if type(param) is tuple and any(hasattr(part, "eqns") for part in param):
        return tuple(_rewritten(part, only, caller) for part in param)
    if not hasattr(param, "eqns"):
        return param
    return disturbed(param, only, caller)


def _outside(eqn: Any, operands: list[Any]) -> Any:
    """Which elements of the result come from an index that is out of range. A write counts for all of them."""
    name, shape = eqn.primitive.name, np.shape(operands[0])
    if name.startswith("dynamic_"):
        is_read = name == "dynamic_slice"
        sizes = eqn.params["slice_sizes"] if is_read else np.shape(operands[1])
        limits = zip(operands[1 if is_read else 2 :], np.subtract(shape, sizes).tolist(), strict=True)
        return functools.reduce(
            jnp.logical_or, [(start < 0) | (start > most) for start, most in limits], jnp.bool_(False)
        )
    numbers, index = eqn.params["dimension_numbers"], operands[1]
    if name == "gather":
        most = np.subtract(shape, eqn.params["slice_sizes"])[list(numbers.start_index_map)]
        return lax.expand_dims(jnp.any((index < 0) | (index > most), axis=-1), numbers.offset_dims)
    return jnp.any((index < 0) | (index >= np.array(shape)[list(numbers.scatter_dims_to_operand_dims)]))


def _site(eqn: Any, caller: Any) -> Site | None:
    name = eqn.primitive.name
    if not name.startswith(("clamp", "gather", "scatter", "dynamic_slice", "dynamic_update_slice")):
        return None
    place = _caller(eqn) if caller is None else caller
    if name == "clamp":  # That of a `switch`, between 0 and its last branch.
        return (
            Site(place[0], place[1], (int(eqn.invars[2].val) + 1,))
            if place and isinstance(eqn.invars[2], Literal)
            else None
        )
    return Site(place[0], place[1], eqn.invars[0].aval.shape) if place else None


def _passed_on(eqn: Any, caller: Any) -> Any:
    """JAX keeps the traces of its own functions, whose equations thus name their first caller and not this one."""
    if caller is not None or eqn.primitive.name not in ("jit", "pjit"):
        return caller
    return _caller(eqn) if is_jaxs_function(eqn) else None


def is_jaxs_function(eqn: Any) -> bool:
    """Whether a `jit` is around one of JAX's own functions."""
    return str(opened(eqn.params["jaxpr"])[0].debug_info.func_filename).startswith(_JAX)


def _caller(eqn: Any) -> tuple[Any, ...]:
    """The file and the line of the user's own indexing that made the equation, or nothing."""
    if (traceback := eqn.source_info.traceback) is None:
        return ()
    is_indexing = False
    for code, offset in zip(*traceback.raw_frames(), strict=True):
        if code.co_filename.startswith(_JAX):
            is_indexing = any(word in code.co_qualname for word in _INDEXING) or (
                is_indexing and code.co_name in _WRAPPERS
            )
        elif not code.co_filename.startswith(_JAXEDA):
            is_site = is_indexing and not is_library_file(code.co_filename) and not _passes_a_mode(code, offset)
            return (code.co_filename, traceback.code_addr2line(code, offset)) if is_site else ()
    return ()


@functools.lru_cache(maxsize=1024)
def _passes_a_mode(code: CodeType, offset: int) -> bool:
    """Whether the call at this offset says what is to happen past the end. Its keywords' names come just before."""
    steps = [step for step in dis.get_instructions(code) if step.offset <= offset and step.opname != "EXTENDED_ARG"]
    *before, call = steps[-3:]
    names = [code.co_consts[step.arg or 0] for step in before if step.opcode in dis.hasconst]
    return "CALL" in call.opname and any(type(each) is tuple and "mode" in each for each in names)
