"""`sort` and `top_k`, written so that a sum of the largest k shows as convex.

Let S(k) be that sum. The kth largest is S(k) − S(k − 1), so adding up the first k of those leaves S(k) alone. For two
halves of the numbers, S(k) is the most that any j of the one and k − j of the other give: a maximum of sums.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxeda.model.flat_jaxpr import Equation
from jaxeda.symbolic import rules
from jaxeda.symbolic.graph import Graph, Sum

NAMES = "sort", "top_k"
# A sort puts NaN at one end, where it may go unused. The graph's maximum would pass it on.
_DEFINED_EVERYWHERE = {"input", "sum", "multiply", "maximum", "exp", "expm1", "sin", "cos", "tanh", "logistic", "atan"}


class Deferred(NamedTuple):
    """An element that is worked out only if it is used. Most of a sorted array never is."""

    get: Callable[[], Sum]


def may_apply(equation: Equation) -> bool:
    operands = equation.source.invars
    return len(operands) == 1 and operands[0].aval.dtype == np.float64 and operands[0].aval.size > 0


def values(graph: Graph, equation: Equation, a: Any) -> Any:
    """The equation's first result, as an array of `Deferred`, or None if it is not understood."""
    if not may_apply(equation):
        return None
    nodes = graph.needed_by({number for element in a.flat for number in element}, ())
    if any(graph.nodes[number][0] not in _DEFINED_EVERYWHERE for number in nodes):
        return None
    params = equation.source.params
    axis = params["dimension"] if equation.name == "sort" else params.get("axis", -1)
    lines = np.moveaxis(a, axis, -1)
    places = range(lines.shape[-1], 0, -1) if equation.name == "sort" else range(1, params["k"] + 1)
    sums = [_Largest(graph, line.tolist()) for line in lines.reshape(-1, lines.shape[-1])]
    found: list[Any] = [Deferred(lambda own=own, k=k: own.element(k)) for own in sums for k in places]  # type: ignore[misc]
    return np.moveaxis(rules.expressions(found, (*lines.shape[:-1], len(places))), -1, axis)


def worked_out(value: Any) -> Any:
    """An array with no `Deferred` in it."""
    return rules.expressions([part.get() if isinstance(part, Deferred) else part for part in value.flat], value.shape)


class _Largest:
    def __init__(self, graph: Graph, numbers: list[Sum]) -> None:
        self._graph, self._numbers = graph, numbers
        self._known: dict[tuple[int, int, int, int], Sum] = {}

    def element(self, k: int) -> Sum:
        return self._graph.subtract(self._total(k), self._total(k - 1))

    def _total(self, k: int) -> Sum:
        """Beyond half of them, it is less work to take the smallest away from all."""
        count = len(self._numbers)
        if 2 * k <= count:
            return self._of(1, 0, count, k)
        return self._graph.add(self._of(1, 0, count, count), self._of(-1, 0, count, count - k))

    def _of(self, sign: int, start: int, stop: int, k: int) -> Sum:
        """S(k) of some of the numbers, each times `sign`."""
        graph, middle = self._graph, (start + stop) // 2
        if k and (key := (sign, start, stop, k)) not in self._known:
            if k == stop - start:
                self._known[key] = graph.combine((sign, number) for number in self._numbers[start:stop])
            else:
                shares = range(max(k - (stop - middle), 0), min(k, middle - start) + 1)
                ways = [
                    graph.add(self._of(sign, start, middle, j), self._of(sign, middle, stop, k - j)) for j in shares
                ]
                self._known[key] = graph.maximum(*ways)
        return self._known[sign, start, stop, k] if k else {}
