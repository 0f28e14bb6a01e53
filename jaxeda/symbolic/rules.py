"""What each of JAX's primitives makes of arrays of expressions. Truth is 1 or 0, and a whole number is a float."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxeda.model.fingerprint import is_jaxs
from jaxeda.model.flat_jaxpr import Equation, nested
from jaxeda.symbolic import parameters
from jaxeda.symbolic.constants import of_constants
from jaxeda.symbolic.graph import Graph, Sum, constant
from jaxeda.symbolic.indexing import MOVES, moved
from jaxeda.symbolic.primitives import FROM_NUMPY

_ONE = constant(1.0)
_FIRST_LABEL = 2.0**40  # Far from any number with which a gather would fill.


def expressions(items: list[Sum], shape: tuple[int, ...]) -> Any:
    return np.fromiter(items, object, len(items)).reshape(shape)


def is_symbolic(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def lifted(value: Any) -> Any:
    """`value` as an array of expressions."""
    if is_symbolic(value):
        return value
    return expressions([*map(constant, np.ravel(value).astype(float).tolist())], np.shape(value))


def applied(graph: Graph, equation: Equation, operands: list[Any]) -> list[Any] | None:
    """The results of an equation, or None if it is not understood."""
    name, params, outputs = equation.name, equation.source.params, [var.aval for var in equation.source.outvars]
    if not any(map(is_symbolic, operands)):
        return of_constants(equation, operands) if all(map(is_jaxs, nested(equation.source))) else None
    if not all(
        var.aval.dtype in (np.float64, np.int64, np.int32, bool)
        for var in (*equation.source.invars, *equation.source.outvars)
    ):
        return None  # Lower precision rounds, and narrow integers wrap round.
    if not parameters.are_known(equation) or max(output.size for output in outputs) > graph.terms_left:
        return None
    if name in MOVES:
        count = MOVES[name][0] or len(operands)
        indices = operands[count:]
        return (
            None if any(map(is_symbolic, indices)) else moved(name, params, [*map(lifted, operands[:count]), *indices])
        )
    if name in _ARRAYS:
        result = _ARRAYS[name](graph, equation, *operands)
    elif (rule := _elementwise(equation)) is not None:
        elements = zip(*(np.broadcast_to(lifted(operand), outputs[0].shape).flat for operand in operands), strict=True)
        result = expressions([rule(graph, *parts) for parts in elements], outputs[0].shape)
    else:
        return None
    return None if result is None else [result]


def may_apply(equation: Equation, is_symbolic: list[bool]) -> bool:
    """False if `applied` will not understand the equation, given which of its operands are expressions."""
    if equation.name in MOVES:
        return not any(is_symbolic[MOVES[equation.name][0] or len(is_symbolic) :])
    if equation.name in ("gather", "scatter", "scatter-add", "cond"):
        return not is_symbolic[equation.name != "cond"]
    is_number = getattr(equation.source.invars[0].aval.dtype, "kind", "") in ("f", "i", "b")
    return equation.name in _ARRAYS or (is_number and _elementwise(equation) is not None)


def _labels(shape: tuple[int, ...], first: int = 0) -> Any:
    return _FIRST_LABEL + first + np.arange(math.prod(shape), dtype=float).reshape(shape)


def _by_labels(equation: Equation, operands: list[Any], which: list[int]) -> Any:
    """Let JAX move a label for each element of some operands, and see where they went."""
    if is_symbolic(operands[1]) or equation.source.outvars[0].aval.dtype != np.float64:
        return None
    operands, pool = list(operands), list[Sum]()
    for i in which:
        elements, operands[i] = lifted(operands[i]), _labels(np.shape(operands[i]), len(pool))
        pool += elements.ravel().tolist()
    found = np.asarray(equation.bind(*operands)[0])
    places = (found.ravel() - _FIRST_LABEL).tolist()
    if not all(0 <= place < len(pool) for place in places):
        return None
    return expressions([pool[int(place)] for place in places], found.shape)


def _scatter_add(graph: Graph, equation: Equation, a: Any, index: Any, updates: Any) -> Any:
    if is_symbolic(index) or equation.source.outvars[0].aval.dtype != np.float64:
        return None
    shape, zeros = np.shape(a), np.zeros(np.shape(updates))
    (targets,) = jax.vjp(lambda added: equation.bind(np.zeros(shape), index, added)[0], zeros)[1](_labels(shape))
    terms = [[element] for element in lifted(a).flat]
    for target, update in zip(np.ravel(targets) - _FIRST_LABEL, lifted(updates).flat, strict=True):
        if target >= 0:
            terms[int(target)].append(update)
    return expressions([graph.add(*parts) for parts in terms], shape)


def _grouped(a: Any, *groups: Any) -> Any:
    """`a` with an axis for each group of its axes. None stands for all that are in no group."""
    rest = [axis for axis in range(np.ndim(a)) if all(axis not in group for group in groups if group is not None)]
    axes = [rest if group is None else list(group) for group in groups]
    sizes = [math.prod(np.shape(a)[axis] for axis in group) for group in axes]
    return np.transpose(a, [axis for group in axes for axis in group]).reshape(sizes)


def _reduction(combine: Callable[..., Sum]) -> Callable[..., Any]:
    def rule(graph: Graph, equation: Equation, a: Any) -> Any:
        groups = _grouped(a, None, equation.source.params["axes"]).tolist()
        return (
            expressions([combine(graph, *group) for group in groups], equation.source.outvars[0].aval.shape)
            if a.size
            else None
        )

    return rule


def _running(combine: Callable[..., Sum]) -> Callable[..., Any]:
    def rule(graph: Graph, equation: Equation, a: Any) -> Any:
        axis, way = equation.source.params["axis"], -1 if equation.source.params["reverse"] else 1
        step = np.frompyfunc(functools.partial(combine, graph), 2, 1)
        return np.moveaxis(step.accumulate(np.moveaxis(a, axis, 0)[::way], dtype=object)[::way], 0, axis)

    return rule


def _dot(graph: Graph, equation: Equation, a: Any, b: Any) -> Any:
    (summed_a, summed_b), (batch_a, batch_b) = equation.source.params["dimension_numbers"]
    output = equation.source.outvars[0].aval
    a, b = (part if is_symbolic(part) else np.asarray(part, float) for part in (a, b))
    a, b = _grouped(a, batch_a, None, summed_a), _grouped(b, batch_b, None, summed_b)
    in_a, in_b = a.astype(bool), b.astype(bool)  # An expression that is 0 is empty.
    if np.sum(in_a.sum(axis=1) * in_b.sum(axis=1)) > graph.terms_left or output.dtype == bool:
        return None

    def total(row: Any, column: Any, used: Any) -> Sum:
        p, q = row[used].tolist(), column[used].tolist()
        if is_symbolic(row) and is_symbolic(column):
            return graph.add(*map(graph.multiply, p, q))
        return graph.combine(zip(q, p, strict=True) if is_symbolic(row) else zip(p, q, strict=True))

    places = np.ndindex(len(a), a.shape[1], b.shape[1])
    return expressions([total(a[k, i], b[k, j], in_a[k, i] & in_b[k, j]) for k, i, j in places], output.shape)


_ARRAYS: dict[str, Callable[..., Any]] = {
    "dot_general": _dot,
    "reduce_sum": _reduction(Graph.add),
    "reduce_prod": _reduction(Graph.multiply),
    "reduce_max": _reduction(Graph.maximum),
    "reduce_min": _reduction(Graph.minimum),
    "cumsum": _running(Graph.add),
    "cumprod": _running(Graph.multiply),
    "gather": lambda graph, equation, *operands: _by_labels(equation, list(operands), [0]),
    "scatter": lambda graph, equation, *operands: _by_labels(equation, list(operands), [0, 2]),
    "scatter-add": _scatter_add,
}


def _applying(primitive: str) -> Callable[..., Sum]:
    return lambda g, *parts: g.apply(primitive, *parts)


_OF_NUMBERS: dict[str, Callable[..., Sum]] = {
    "add": Graph.add,
    "add_any": Graph.add,
    "sub": Graph.subtract,
    "mul": Graph.multiply,
    "max": Graph.maximum,
    "min": Graph.minimum,
    "abs": Graph.absolute,
    "neg": lambda g, a: g.scale(-1, a),
    "square": lambda g, a: g.multiply(a, a),
    "clamp": lambda g, low, a, high: g.minimum(g.maximum(low, a), high),
    "sign": lambda g, a: g.subtract(g.apply("<", {}, a), g.apply("<", a, {})),
    "lt": _applying("<"),
    "le": _applying("<="),
    "eq": _applying("=="),
    "gt": lambda g, a, b: g.apply("<", b, a),
    "ge": lambda g, a, b: g.apply("<=", b, a),
    "ne": lambda g, a, b: g.subtract(_ONE, g.apply("==", a, b)),
}
_OF_FLOATS: dict[str, Callable[..., Sum]] = {
    **_OF_NUMBERS,
    **{name: _applying(name) for name in [*FROM_NUMPY, "logistic"]},
    "div": Graph.divide,
    "pow": Graph.power,
    "rem": _applying("fmod"),
    "rsqrt": lambda g, a: g.divide(_ONE, g.apply("sqrt", a)),
    "exp2": lambda g, a: g.apply("exp", g.scale(math.log(2), a)),
    "log2": lambda g, a: g.scale(1 / math.log(2), g.apply("log", a)),
    "one_minus_square": lambda g, a: g.subtract(_ONE, g.multiply(a, a)),
    **dict.fromkeys(["fma", "fmuladd"], lambda g, a, b, c: g.add(g.multiply(a, b), c)),
    "polynomial": lambda g, x, *rising: g.add(*(g.multiply(c, g.power(x, constant(k))) for k, c in enumerate(rising))),
}
_OF_TRUTHS: dict[str, Callable[..., Sum]] = {
    "not": lambda g, a: g.subtract(_ONE, a),
    "and": Graph.multiply,
    "or": lambda g, a, b: g.subtract(g.add(a, b), g.multiply(a, b)),
    **{name: _OF_NUMBERS[name] for name in ("eq", "ne")},
}


def _elementwise(equation: Equation) -> Callable[..., Sum] | None:
    name, params, takes = equation.name, equation.source.params, equation.source.invars[0].aval.dtype.kind
    if name == "select_n" and takes == "b" and len(equation.operands) == 3:
        return lambda g, which, otherwise, then: g.choice(which, then, otherwise)
    if name == "integer_pow":
        return lambda g, a: g.power(a, constant(float(params["y"])))
    if name == "round" and params["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
        return _applying("rint")
    if name == "convert_element_type":
        gives = np.dtype(params["new_dtype"]).kind
        if gives == "b":
            return lambda g, a: _OF_NUMBERS["ne"](g, a, {})
        return _applying("trunc") if (takes, gives) == ("f", "i") else lambda g, a: a
    return {"f": _OF_FLOATS, "i": _OF_NUMBERS, "b": _OF_TRUTHS}[takes].get(name)
