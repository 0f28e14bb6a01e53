"""Write complex arithmetic in real and imaginary parts, so that a model reads as algebra like its real form."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeda.model.flat_jaxpr import LINEAR, nested, opened
from jaxeda.model.rewriting import bound, evaluated, rewritten

# Each does to the real parts and to the imaginary parts what it does to the numbers.
_PARTWISE = LINEAR - {"convert_element_type"} | {
    "select_n",
    "dynamic_update_slice",
    "scatter",
    "scatter-add",
    "scatter_add",
}


class _Pair(NamedTuple):
    real: Any
    imag: Any


def in_real_parts(closed: Any) -> Any:
    """What has no rule here, such as a factorisation or a loop, stays complex."""
    jaxpr, consts = opened(closed)
    if not any(_is_complex(var) for top in jaxpr.eqns for eqn in nested(top) for var in eqn.invars):
        return closed
    squares: dict[int, tuple[Any, Any]] = {}
    return rewritten(jaxpr, consts, functools.partial(_results, squares))


def _is_complex(var: Any) -> bool:
    return hasattr(var.aval, "dtype") and bool(jnp.issubdtype(var.aval.dtype, jnp.complexfloating))


def _pair(value: Any) -> _Pair:
    if isinstance(value, _Pair):
        return value
    numpy: Any = jnp if isinstance(value, jax.core.Tracer) else np
    return _Pair(*(numpy.array(part(numpy.asarray(value))) for part in (numpy.real, numpy.imag)))


def _results(squares: dict[int, tuple[Any, Any]], eqn: Any, operands: list[Any]) -> list[Any]:
    """`squares` has each modulus with its square, which is smooth where the modulus is 0."""
    name, are_complex = eqn.primitive.name, [_is_complex(var) for var in eqn.invars]
    if name in ("jit", "pjit"):
        return evaluated(*opened(eqn.params["jaxpr"]), operands, functools.partial(_results, squares))
    if (name == "square" or (name == "integer_pow" and eqn.params["y"] == 2)) and id(operands[0]) in squares:
        return [squares[id(operands[0])][1]]
    if not any(are_complex) and not any(map(_is_complex, eqn.outvars)):
        return bound(eqn, operands)
    given = [_pair(value) if is_complex else value for value, is_complex in zip(operands, are_complex, strict=True)]
    if name == "abs":
        modulus = jnp.sqrt(square := given[0].real ** 2 + given[0].imag ** 2)
        return [squares.setdefault(id(modulus), (modulus, square))[0]]
    is_plain = (name != "scatter" or eqn.params["update_jaxpr"] is None) and eqn.params.get("fill_value") is None
    if name in _PARTWISE and is_plain:
        parts = (_partwise(eqn, [value[k] if isinstance(value, _Pair) else value for value in given]) for k in (0, 1))
        return list(map(_Pair, *parts))
    if (found := _by_formula(eqn, given)) is not None:
        return [found]
    return bound(eqn, [lax.complex(*value) if isinstance(value, _Pair) else value for value in operands])


def _partwise(eqn: Any, parts: list[Any]) -> list[Any]:
    name, params = eqn.primitive.name, eqn.params
    if name in ("scatter-add", "scatter_add"):
        hints = {key: params[key] for key in ("indices_are_sorted", "unique_indices", "mode")}
        return [lax.scatter_add(parts[0], parts[1], parts[2], params["dimension_numbers"], **hints)]
    return bound(eqn, parts)


def _by_formula(eqn: Any, given: list[Any]) -> Any:
    name, (z, *others) = eqn.primitive.name, given or [None]
    if name == "complex":
        return _Pair(*jnp.broadcast_arrays(*given))
    if name == "convert_element_type" and _is_complex(eqn.outvars[0]):
        real, imag = z if isinstance(z, _Pair) else (z, np.zeros(np.shape(z)))
        kind = np.finfo(eqn.outvars[0].aval.dtype).dtype
        return _Pair(jnp.asarray(real).astype(kind), jnp.asarray(imag).astype(kind))
    if not all(isinstance(value, _Pair) for value in given):
        return None
    if name in ("real", "imag"):
        return jnp.asarray(getattr(z, name))
    if name == "conj":
        return _Pair(z.real, -z.imag)
    if name == "exp":
        return _Pair(jnp.exp(z.real) * jnp.cos(z.imag), jnp.exp(z.real) * jnp.sin(z.imag))
    if name in ("mul", "div"):
        return _product(z, others[0] if name == "mul" else _inverse(others[0]))
    if name == "dot_general":
        return _product(
            z, others[0], functools.partial(lax.dot_general, dimension_numbers=eqn.params["dimension_numbers"])
        )
    if name in ("square", "integer_pow") and 0 < abs(power := eqn.params.get("y", 2)) <= 8:
        return functools.reduce(_product, [z if power > 0 else _inverse(z)] * abs(power))
    return None


def _product(a: _Pair, b: _Pair, times: Any = jnp.multiply) -> _Pair:
    return _Pair(times(a.real, b.real) - times(a.imag, b.imag), times(a.real, b.imag) + times(a.imag, b.real))


def _inverse(z: _Pair) -> _Pair:
    square = z.real**2 + z.imag**2
    return _Pair(z.real / square, -z.imag / square)
