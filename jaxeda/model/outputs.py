"""Call a user's function on traced values, and check and name what it returns."""

import traceback
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.errors import InputError, Slip, unknown

_FIXES: dict[type[Exception], str] = {
    jax.errors.TracerBoolConversionError: (
        "uses Python control flow (if, while, and, or, min, max) on {traced}; "
        "write jnp.where(condition, a, b), &, |, jnp.minimum or jnp.maximum instead"
    ),
    jax.errors.TracerArrayConversionError: (
        "hands {traced} to NumPy; use jax.numpy (jnp.sin for np.sin), and jnp.asarray(table)[i] for a look-up"
    ),
    jax.errors.TracerIntegerConversionError: (
        "uses {traced} as a Python index or count; write jnp.asarray(table)[i], or mask with jnp.where"
    ),
    jax.errors.ConcretizationTypeError: (
        "needs {traced} as a plain Python number; use jax.numpy in place of math, float() and int()"
    ),
}
_NOT_IN_ARGS = "; a count or a switch belongs in a Python variable that the function closes over, and not in args"
_OR_A_BLACK_BOX = (
    "; or keep it in plain Python, and give it to jaxeda.BlackBox, "
    "as one function that returns (objective, inequalities, equalities)"
)


def call(role: str, function: Callable[..., Any], v: dict[str, Array], args: Any) -> Any:
    """`function(v)` or `function(v, args)`, with its errors explained."""
    try:
        return function(dict(v)) if args is None else function(dict(v), args)
    except Exception as error:
        raise InputError(f"the {role} function{_place(error)} {_explained(error, v, args)}") from error


def _place(error: Exception) -> str:
    """The last line that ran in the file of the user's function."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    lines = [frame.lineno for frame in frames if frame.filename == frames[0].filename]
    return f" ({frames[0].filename}, line {lines[-1]})" if lines else ""


def _explained(error: Exception, v: dict[str, Array], args: Any) -> str:
    if isinstance(error, Slip):
        return str(error)
    for kind, fix in _FIXES.items():
        if isinstance(error, kind):
            if args is None:
                return fix.format(traced="a variable") + _OR_A_BLACK_BOX
            return fix.format(traced="a variable or a value from args") + _NOT_IN_ARGS + _OR_A_BLACK_BOX
    if isinstance(error, KeyError) and error.args:
        keys = [*v, *(map(str, args) if isinstance(args, Mapping) else ())]
        return f"asks for an {unknown('variable or key', error.args[0], keys)}"
    cause = next(iter(str(error).splitlines()), "")
    hint = ""
    if isinstance(error, TypeError) and "positional argument" in cause:
        hint = "; it is called as f(v), since no args were given" if args is None else "; it is called as f(v, args)"
    elif "ndexer must have integer" in cause:
        hint = "; an Integer reaches the model as a float, so index with .astype(int)"
    elif "list indices must be" in cause and isinstance(args, list):
        hint = "; args is a list: for a batch, give one dict whose arrays each have a leading axis of instances"
    elif "unhashable" in cause and "Tracer" in cause:
        hint = "; a variable cannot be a dict's key, and a Categorical is an index: write jnp.asarray(table)[i]"
    elif "nly integer scalar arrays" in cause:
        hint = "; a variable cannot be a Python index or count: write jnp.asarray(table)[i], or mask with jnp.where"
    is_plain_python = hint.startswith("; a variable") or (not hint and "Tracer" in cause)
    return f"raised {type(error).__name__}: {cause}{hint}{_OR_A_BLACK_BOX * is_plain_python}"


def scalar_objective(returned: Any) -> Array:
    value = _numeric("objective", returned)
    if value.shape:
        raise InputError(f"the objective must return a scalar, not an array of shape {value.shape}; sum it or index it")
    return value.astype(float)


def constraint_pieces(role: str, returned: Any) -> tuple[list[Array], list[str]]:
    """The arrays in a nest of lists and dicts, and a name for each of their elements."""
    pieces, names = [], []
    for path, leaf in leaves("" if isinstance(returned, Mapping) else role, returned):
        piece = _numeric(role, leaf)
        if piece.dtype == bool:
            raise truth_value_error(path)
        pieces.append(piece.astype(float))
        names += element_names(path, piece.shape)
    return pieces, names


def truth_value_error(path: str) -> InputError:
    return InputError(
        f"the constraint {path} returns True or False; return a number instead: write x + y <= 4 as the "
        "inequality x + y - 4, x + y >= 4 as 4 - (x + y), and x + y == 4 as the equality x + y - 4"
    )


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}[{', '.join(map(str, index))}]" if index else name for index in np.ndindex(shape)]


def leaves(path: str, nest: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(nest, Mapping):
        for key, item in nest.items():
            yield from leaves(f"{path}.{key}" if path else str(key), item)
    elif isinstance(nest, list | tuple):
        for i, item in enumerate(nest):
            yield from leaves(f"{path}[{i}]", item)
    else:
        yield path, nest


def _numeric(role: str, returned: Any) -> Array:
    try:
        value = None if returned is None else jnp.asarray(returned)
    except (TypeError, ValueError):
        value = None
    if value is None or jnp.iscomplexobj(value):
        found = type(returned).__name__ if value is None else "a complex number"
        wanted = "a real scalar" if role == "objective" else "real numbers"
        raise InputError(f"the {role} function must return {wanted}, not {found}")
    return value
