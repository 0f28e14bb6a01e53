"""Digests of what a traced model computes, with its numbers, by which stored work is matched with it.

Unlike a fingerprint they always exist, and do not depend on the order of statements, or of the terms of a sum or a
product of two. What they cannot read, such as a callback's code, counts by its type alone.
"""

import enum
import hashlib
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from jaxeda.model.arguments import is_key
from jaxeda.model.flat_jaxpr import opened
from jaxeda.model.traced import TracedFunctions

_COMMUTING = ("add", "mul", "max", "min", "and", "or")
_UNREAD = ("name", "debug_info")


class Digests(NamedTuple):
    """`rough` leaves out the last digits of the numbers, in which two machines' linear algebra may differ."""

    exact: str
    rough: str


def digests_of(functions: TracedFunctions, args: list[Any]) -> Digests:
    """`args` has the arrays of a call's `args`, or none of them."""
    return Digests(*(_Digester(is_rough).of_model(functions, args) for is_rough in (False, True)))


def _hashed(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


class _Digester(NamedTuple):
    is_rough: bool

    def of_model(self, functions: TracedFunctions, args: list[Any]) -> str:
        flat = functions.flat_jaxpr
        inputs = ["the point", *(args or range(len(flat.inputs) - 1))]
        known = flat.known(functions.constants, inputs, lambda vector, i: vector[i])
        digests = {slot: self.of_value(value) for slot, value in known.items()}
        for source, operands, results in flat.equations:
            digests.update(zip(results, self.of_results(source, [digests[slot] for slot in operands]), strict=True))
        return _hashed([digests[slot] for slot in flat.outputs], len(functions.inequality_names))

    def of_results(self, eqn: Any, operands: list[str]) -> list[str]:
        name = eqn.primitive.name
        params = [(key, self.of_value(value)) for key, value in sorted(eqn.params.items()) if key not in _UNREAD]
        whole = _hashed(name, params, sorted(operands) if name in _COMMUTING else operands)
        return [f"{whole}.{i}" for i in range(len(eqn.outvars))]

    def of_body(self, body: Any) -> str:
        jaxpr, consts = opened(body)
        digests = {id(var): f"input {i}" for i, var in enumerate([*jaxpr.invars, *jaxpr.constvars])}
        digests |= {id(var): self.of_value(value) for var, value in zip(jaxpr.constvars, consts, strict=False)}

        def read(variables: Any) -> list[str]:
            return [self.of_value(np.asarray(v.val)) if isinstance(v, Literal) else digests[id(v)] for v in variables]

        for eqn in jaxpr.eqns:
            digests.update(zip(map(id, eqn.outvars), self.of_results(eqn, read(eqn.invars)), strict=True))
        return _hashed(read(jaxpr.outvars))

    def of_value(self, value: Any) -> str:
        if value is None or isinstance(value, bool | int | str | np.dtype | enum.Enum):
            return repr(value)
        if hasattr(value, "eqns"):
            return self.of_body(value)
        if isinstance(value, tuple | list):
            return _hashed(*map(self.of_value, value))
        if not isinstance(value, float | np.generic | np.ndarray | jax.Array) or isinstance(value, jax.core.Tracer):
            return type(value).__name__
        array = np.asarray(jax.random.key_data(value) if is_key(value) else value)  # type: ignore[arg-type]
        if self.is_rough and array.dtype.kind in "fc":
            with np.errstate(all="ignore"):
                largest = np.max(np.abs(array), initial=1e-300, where=np.isfinite(array))
                array = np.append(np.round(array / largest * 2**24) + 0.0, np.round(np.log2(largest) * 2**24))
        return _hashed(array.shape, hashlib.sha256(array.tobytes()).digest())
