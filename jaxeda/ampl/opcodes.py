"""The operators of the .nl format, by number, and how each is built from a graph's primitives."""

from collections.abc import Callable
from typing import NamedTuple

from jaxeda.symbolic.graph import Graph, Sum, constant

PLUS, TIMES, SUM, PIECEWISE_LINEAR = 0, 2, 54, 64
_TRUE = constant(1.0)


class Operator(NamedTuple):
    operands: int | None  # None when the count follows in the file.
    build: Callable[..., Sum]


def _primitive(name: str, operands: int = 1) -> Operator:
    return Operator(operands, lambda g, *parts: g.apply(name, *parts))


def _not(g: Graph, a: Sum) -> Sum:
    return g.apply("==", a, {})


def _all(g: Graph, *parts: Sum) -> Sum:
    return _not(g, g.add(*(_not(g, part) for part in parts)))


def _any(g: Graph, *parts: Sum) -> Sum:
    return _not(g, g.multiply(*(_not(g, part) for part in parts)))


def _to_digits(g: Graph, a: Sum, digits: Sum) -> Sum:
    """As ASL has it, no digits means all of them."""
    size = g.choice(a, g.apply("floor", g.apply("log10", g.absolute(a))), {})
    rounded = g.apply("to places", a, g.subtract(g.apply("trunc", digits), g.add(size, _TRUE)))
    return g.choice(g.apply("<", digits, _TRUE), a, rounded)


def _piecewise_linear(g: Graph, *parts: Sum) -> Sum:
    """Slopes and breakpoints in turn, then the argument. The function is 0 at 0."""
    *numbers, x = parts
    slopes, breakpoints = numbers[::2], numbers[1::2]
    terms = [g.multiply(slopes[0], x)]
    for before, after, at in zip(slopes, slopes[1:], breakpoints, strict=False):
        hinge = g.subtract(g.maximum(g.subtract(x, at), {}), g.maximum(g.scale(-1, at), {}))
        terms.append(g.multiply(g.subtract(after, before), hinge))
    return g.add(*terms)


_FUNCTIONS = "tanh tan sqrt sinh sin log10 log exp cosh cos atanh atan2 atan asinh asin acosh acos"

OPERATORS: dict[int, Operator] = {
    PLUS: Operator(2, Graph.add),
    1: Operator(2, Graph.subtract),
    TIMES: Operator(2, Graph.multiply),
    3: _primitive("divide", 2),
    4: _primitive("fmod", 2),
    5: Operator(2, Graph.power),
    6: Operator(2, lambda g, a, b: g.maximum(g.subtract(a, b), {})),  # "less"
    11: Operator(None, Graph.minimum),
    12: Operator(None, Graph.maximum),
    13: _primitive("floor"),
    14: _primitive("ceil"),
    15: Operator(1, Graph.absolute),
    16: Operator(1, lambda g, a: g.scale(-1, a)),
    20: Operator(2, _any),
    21: Operator(2, _all),
    22: _primitive("<", 2),
    23: _primitive("<=", 2),
    24: _primitive("==", 2),
    28: Operator(2, lambda g, a, b: g.apply("<=", b, a)),
    29: Operator(2, lambda g, a, b: g.apply("<", b, a)),
    30: Operator(2, lambda g, a, b: g.subtract(_TRUE, g.apply("==", a, b))),
    34: Operator(1, _not),
    35: Operator(3, Graph.choice),
    **{code: _primitive(name, 1 + (name == "atan2")) for code, name in enumerate(_FUNCTIONS.split(), 37)},
    SUM: Operator(None, Graph.add),
    55: Operator(2, lambda g, a, b: g.apply("trunc", g.apply("divide", a, b))),
    56: Operator(2, _to_digits),
    57: _primitive("to places", 2),
    58: _primitive("cut to places", 2),
    PIECEWISE_LINEAR: Operator(None, _piecewise_linear),
    70: Operator(None, _all),
    71: Operator(None, _any),
    72: Operator(3, Graph.choice),
    73: Operator(2, lambda g, a, b: g.apply("==", _not(g, a), _not(g, b))),
    76: Operator(2, Graph.power),
    77: Operator(1, lambda g, a: g.multiply(a, a)),
    78: Operator(2, Graph.power),
    79: _primitive("logistic"),
    80: _primitive("signed power", 2),
}

UNSUPPORTED = {
    59: "count",
    60: "numberof",
    61: "numberof",
    62: "atleast",
    63: "atmost",
    65: "symbolic if",
    66: "exactly",
    67: "not atleast",
    68: "not atmost",
    69: "not exactly",
    74: "alldiff",
    75: "not alldiff",
}
