"""A model's rows and their gradient at many points, in the form that XLA vectorises best on a CPU.

The points are the last axis of every array. sin, cos and powers, for which XLA calls a library one number at a time,
become polynomials or exponentials. Those are not exact to the last digit, so no answer is judged by them.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.core.arrays import stored
from jaxeda.core.random import sine_near_zero
from jaxeda.model.flat_jaxpr import Equation, FlatJaxpr, scalar_at
from jaxeda.model.model import Data


class _Part(NamedTuple):
    """Some entries of the point, as the model takes them out."""

    start: int
    stop: int
    is_scalar: bool


def linearised(jaxpr: FlatJaxpr, data: Data, x: Array) -> tuple[Array, Callable[[Array], Array]]:
    """The rows at the columns of `x`, and a function from weights for them to the gradients of their weighted sums.

    Each part of the point is an input of its own. Or the gradient would be a sum of as many padded arrays as there are
    indices in the model, which XLA makes into one scalar loop.
    """
    (size, count), (slots, equations) = x.shape, _parts(jaxpr, len(x))
    parts = sorted(set(slots.values()))

    def at_one(inputs: list[Array]) -> list[Array]:
        known = jaxpr.known(data.constants, [None, *data.args], scalar_at)
        known |= {slot: inputs[parts.index(part)] for slot, part in slots.items()}
        for equation in equations:
            known.update(zip(equation.results, _results(equation, [known[k] for k in equation.operands]), strict=True))
        return [known[slot] for slot in jaxpr.outputs]

    def at_all(inputs: list[Array]) -> Array:
        outputs = jax.vmap(at_one, in_axes=([part.ndim - 1 for part in inputs],), out_axes=-1, axis_size=count)(inputs)
        return jnp.concatenate([stored(output.reshape(math.prod(output.shape[:-1]), count)) for output in outputs])

    rows, pull_back = jax.vjp(
        at_all, [x[part.start] if part.is_scalar else x[part.start : part.stop] for part in parts]
    )

    def gradients(weights: Array) -> Array:
        pieces = dict(zip(parts, stored(pull_back(weights)[0]), strict=True))
        found = [jnp.pad(one, ((at.start, size - at.stop), (0, 0))) for at, one in pieces.items() if not at.is_scalar]
        if len(found) < len(parts):
            found.append(stored(jnp.stack([pieces.get(_Part(i, i + 1, True), 0 * x[0]) for i in range(size)])))
        return stored(functools.reduce(jnp.add, found or [jnp.zeros_like(x)]))

    return stored(rows), gradients


def _parts(jaxpr: FlatJaxpr, size: int) -> tuple[dict[int, _Part], list[Equation]]:
    """The slots that hold a part of the point and are used, and the equations that do more than take such parts."""
    parts, rest = {jaxpr.inputs[0]: _Part(0, size, False)}, []
    for equation in jaxpr.equations:
        whole, params = parts.get(equation.operands[0]) if equation.operands else None, equation.source.params
        if whole and not whole.is_scalar and equation.name == "slice" and params["strides"] in (None, (1,)):
            start, stop = (whole.start + params[name][0] for name in ("start_indices", "limit_indices"))
            parts[equation.results[0]] = _Part(start, stop, False)
        elif whole and not whole.is_scalar and equation.name == "squeeze" and params["dimensions"]:
            parts[equation.results[0]] = whole._replace(is_scalar=True)
        else:
            rest.append(equation)
    used = {*jaxpr.outputs, *(slot for equation in rest for slot in equation.operands)}
    return {slot: part for slot, part in parts.items() if slot in used}, rest


@jax.custom_jvp
def _sine(angle: Array) -> Array:
    turns = jnp.floor(angle / np.pi + 0.5)
    return sine_near_zero((angle - turns * np.pi) * _signs(turns))


_sine.defjvps(lambda tangent, _, angle: tangent * _sine(angle + np.pi / 2))


def _results(equation: Equation, operands: Sequence[Any]) -> list[Any]:
    if equation.name not in ("sin", "cos", "pow") or not jnp.issubdtype(jnp.result_type(operands[0]), jnp.floating):
        return equation.bind(*operands)
    if equation.name != "pow":
        return [_sine(operands[0] + np.pi / 2 * (equation.name == "cos"))]
    base, exponent = operands[0], jnp.asarray(operands[1], jnp.result_type(operands[0]))
    size = jnp.exp(exponent * jnp.log(jnp.maximum(jnp.abs(base), np.finfo(exponent.dtype).tiny ** 0.5)))
    if_negative = jnp.where(exponent == jnp.floor(exponent), _signs(exponent), np.nan)
    return [jnp.where(base >= 0, 1, if_negative) * size]


def _signs(whole: Array) -> Array:
    """−1 to these powers."""
    return 1 - 2 * (whole - 2 * jnp.floor(whole / 2))
