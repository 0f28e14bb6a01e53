"""Sparse symbolic derivatives of a graph, added to the same graph.

JAX could differentiate the tape that evaluates a graph, but only densely, at n times its cost.
"""

import math
from collections.abc import Callable

from jaxeda.symbolic.graph import FIRST_VARIABLE, Graph, Sum, constant

Gradient = dict[int, Sum]  # By variable, with zeros left out.
_ONE = constant(1.0)


def _inverse(g: Graph, a: Sum) -> Sum:
    return g.apply("divide", _ONE, a)


def _square_plus(g: Graph, sign: float, a: Sum, offset: float) -> Sum:
    return g.combine([(sign, g.multiply(a, a)), (offset, _ONE)])


def _inverse_root(g: Graph, sign: float, a: Sum, offset: float) -> Sum:
    return _inverse(g, g.apply("sqrt", _square_plus(g, sign, a, offset)))


def _over_squares(g: Graph, top: Sum, a: Sum, b: Sum) -> Sum:
    return g.apply("divide", top, g.add(g.multiply(a, a), g.multiply(b, b)))


def _share(g: Graph, a: Sum, b: Sum, width: Sum) -> Sum:
    return g.apply("maximum slope", g.subtract(a, b), width)


def _of_power(other: str) -> tuple[Callable[..., Sum], ...]:
    """The derivative of sign(a) |a|^b is a multiple of |a|^(b - 1), and the other way round."""
    return (
        lambda g, y, a, b: g.multiply(b, g.apply(other, a, g.subtract(b, _ONE))),
        lambda g, y, a, b: g.multiply(constant(0.5), y, g.apply("log", g.multiply(a, a))),
    )


# The partial derivative in each operand, from the graph, the node's value y, and its operands. Those left out are 0.
_PARTIALS: dict[str, tuple[Callable[..., Sum], ...]] = {
    "multiply": (lambda g, y, a, b: b, lambda g, y, a, b: a),
    "divide": (lambda g, y, a, b: _inverse(g, b), lambda g, y, a, b: g.multiply(constant(-1.0), y, _inverse(g, b))),
    "power": (
        lambda g, y, a, b: g.multiply(b, g.power(a, g.subtract(b, _ONE))),
        lambda g, y, a, b: g.multiply(y, g.apply("log", a)),
    ),
    "fmod": (lambda g, y, a, b: _ONE, lambda g, y, a, b: g.scale(-1, g.apply("trunc", g.apply("divide", a, b)))),
    "atan2": (lambda g, y, a, b: _over_squares(g, b, a, b), lambda g, y, a, b: _over_squares(g, g.scale(-1, a), a, b)),
    "maximum": (lambda g, y, a, b, w: _share(g, a, b, w), lambda g, y, a, b, w: g.subtract(_ONE, _share(g, a, b, w))),
    "maximum slope": (lambda g, y, gap, width: g.apply("maximum curvature", gap, width),),
    "sqrt": (lambda g, y, a: g.scale(0.5, _inverse(g, y)),),
    "exp": (lambda g, y, a: y,),
    "log": (lambda g, y, a: _inverse(g, a),),
    "expm1": (lambda g, y, a: g.apply("exp", a),),
    "log1p": (lambda g, y, a: _inverse(g, g.add(a, _ONE)),),
    "logistic": (lambda g, y, a: g.multiply(y, g.subtract(_ONE, y)),),
    "signed power": _of_power("absolute power"),
    "absolute power": _of_power("signed power"),
    "log10": (lambda g, y, a: g.scale(1 / math.log(10), _inverse(g, a)),),
    "sin": (lambda g, y, a: g.apply("cos", a),),
    "cos": (lambda g, y, a: g.scale(-1, g.apply("sin", a)),),
    "tan": (lambda g, y, a: _square_plus(g, 1, y, 1),),
    "sinh": (lambda g, y, a: g.apply("cosh", a),),
    "cosh": (lambda g, y, a: g.apply("sinh", a),),
    "tanh": (lambda g, y, a: _square_plus(g, -1, y, 1),),
    "asin": (lambda g, y, a: _inverse_root(g, -1, a, 1),),
    "acos": (lambda g, y, a: g.scale(-1, _inverse_root(g, -1, a, 1)),),
    "atan": (lambda g, y, a: _inverse(g, _square_plus(g, 1, a, 1)),),
    "asinh": (lambda g, y, a: _inverse_root(g, 1, a, 1),),
    "acosh": (lambda g, y, a: _inverse_root(g, 1, a, -1),),
    "atanh": (lambda g, y, a: _inverse(g, _square_plus(g, -1, a, 1)),),
}


class Calculus:
    """Forward differentiation, which visits each node once however often it is asked."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._known: dict[int, Gradient] = {FIRST_VARIABLE + j: {j: _ONE} for j in range(graph.variables)}

    def gradient(self, expression: Sum) -> Gradient:
        for number in self._graph.needed_by(expression, self._known):
            self._known[number] = self._of_node(number)
        return self._of_sum(expression)

    def _of_sum(self, expression: Sum) -> Gradient:
        terms: dict[int, list[tuple[float, Sum]]] = {}
        for number, weight in expression.items():
            for j, slope in self._known[number].items():
                terms.setdefault(j, []).append((weight, slope))
        return {j: slope for j, weighted in terms.items() if (slope := self._graph.combine(weighted))}

    def _of_node(self, number: int) -> Gradient:
        g, (kind, *parts) = self._graph, self._graph.nodes[number]
        if kind == "sum":
            return self._of_sum(dict(parts))
        operands = [g.expression(part) for part in parts]
        if kind == "if":  # A choice, and no product with 0, since the branch not taken may be NaN.
            a, b = self._known[parts[1]], self._known[parts[2]]
            return {j: g.apply("if", operands[0], a.get(j, {}), b.get(j, {})) for j in sorted(a.keys() | b.keys())}
        total: Gradient = {}
        for part, rule in zip(parts, _PARTIALS.get(kind, ()), strict=False):
            if self._known[part]:
                partial = g.expression(g.node(rule(g, {number: 1.0}, *operands)))
                for j, slope in self._known[part].items():
                    term = g.multiply(partial, slope)
                    total[j] = g.add(total[j], term) if j in total else term
        return total
