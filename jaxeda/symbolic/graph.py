"""Expressions as a graph in which equal parts are shared.

A `Sum` is a weighted sum of nodes, so chains of +, − and constant factors take no depth. A node is an input, a stored
sum, or a primitive applied to other nodes. Operands always have lower numbers than their users.
"""

import math
import time
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any

import numpy as np

from jaxeda.symbolic.primitives import PRIMITIVES

Sum = dict[int, float]
ONE, SMOOTHING, FIRST_VARIABLE = 0, 1, 2
OPAQUE = "opaque"  # The kind of a node that is some unknown function of its operands.
_TERMS_PER_LOOK = 100_000  # At the clock. A small model is thus read whatever the time.


class TooManyTerms(Exception):
    """An expression graph has outgrown its limit."""


class OutOfTime(TooManyTerms):
    """An expression graph was still growing at its deadline."""


def constant(value: float) -> Sum:
    return {ONE: value} if value else {}


def value_of(expression: Sum) -> float | None:
    """The value of a constant expression, and None for any other."""
    return expression.get(ONE, 0.0) if len(expression) == (ONE in expression) else None


class Graph:
    """The inputs are 1, the width over which kinks are smoothed, the variables, and any that `input` adds."""

    def __init__(self, variables: int, most_terms: float, deadline: float = math.inf) -> None:
        self.variables, self.deadline = variables, deadline
        self.nodes: list[tuple[Any, ...]] = [("input",)] * (FIRST_VARIABLE + variables)
        self.terms_left, self._until_a_look = most_terms, _TERMS_PER_LOOK
        self.inexact_jumps: set[int] = set()  # Nodes whose operands the model rounds, whatever their sums here say.
        self.is_unrolled = False  # Whether it holds a loop or a sort, and so may be far deeper than the model's code.
        self._numbers: dict[tuple[Any, ...], int] = {}

    def allow(self, terms: float, deadline: float = math.inf) -> None:
        """From now on, raise `TooManyTerms` after this many more, or past `deadline` by `time.perf_counter`."""
        self.terms_left, self.deadline = terms, deadline

    def begin_unrolling(self, terms: float) -> None:
        """The first time, it allows this many more terms."""
        self.terms_left += terms * (not self.is_unrolled and self.terms_left >= 0)
        self.is_unrolled = True

    def input(self) -> int:
        self.nodes.append(("input",))
        return len(self.nodes) - 1

    def opaque(self, operands: Iterable[int]) -> int:
        """A node that equals no other."""
        self.nodes.append((OPAQUE, *operands))
        return len(self.nodes) - 1

    def operands(self, number: int) -> Sequence[int]:
        kind, *parts = self.nodes[number]
        return [operand for operand, _ in parts] if kind == "sum" else parts

    def needed_by(
        self, numbers: Iterable[int], known: Container[int], reads: Callable[[int], Sequence[int]] | None = None
    ) -> list[int]:
        """`numbers` and all that they read, short of the `known` nodes, with operands before their users."""
        found, pending = set(), list(numbers)
        while pending:
            if (number := pending.pop()) not in known and number not in found:
                found.add(number)
                pending += (reads or self.operands)(number)
        return sorted(found)

    def node(self, expression: Sum) -> int:
        """One node with the value of `expression`."""
        if len(expression) == 1 and 1 in expression.values():
            return next(iter(expression))
        return self._shared(("sum", *sorted(expression.items())))

    def expression(self, number: int) -> Sum:
        """The inverse of `node`, for a constant or a multiple of one node. Longer sums stay whole."""
        kind, *parts = self.nodes[number]
        return dict(parts) if kind == "sum" and len(parts) <= 1 else {number: 1.0}

    def add(self, *expressions: Sum) -> Sum:
        return self.combine((1.0, expression) for expression in expressions)

    def scale(self, factor: float, expression: Sum) -> Sum:
        return self.combine([(factor, expression)])

    def subtract(self, a: Sum, b: Sum) -> Sum:
        return self.combine([(1.0, a), (-1.0, b)])

    def combine(self, weighted: Iterable[tuple[float, Sum]]) -> Sum:
        total: Sum = {}
        for factor, expression in weighted:
            self._spend(len(expression) + 1)
            for number, weight in expression.items():
                total[number] = total.get(number, 0.0) + factor * weight
        return {number: weight for number, weight in total.items() if weight}

    def multiply(self, *factors: Sum) -> Sum:
        """The product, as a balanced tree, so that its depth is the logarithm of its length."""
        scale, varying = 1.0, []
        for factor in factors:
            if (value := value_of(factor)) is not None:
                scale *= value
            elif len(factor) == 1:
                ((number, weight),) = factor.items()
                scale *= weight
                varying.append({number: 1.0})
            else:
                varying.append(factor)
        if len(varying) < 2 or not scale:
            return self.scale(scale, varying[0]) if varying else constant(scale)
        numbers = sorted(map(self.node, varying))
        while len(numbers) > 1:
            pairs = [
                self._shared(("multiply", *sorted(pair))) for pair in zip(numbers[::2], numbers[1::2], strict=False)
            ]
            numbers = pairs + numbers[2 * len(pairs) :]
        return {numbers[0]: scale}

    def power(self, base: Sum, exponent: Sum) -> Sum:
        fixed = value_of(exponent)
        if fixed in (0, 1, 2, 3, 4):
            return self.multiply(*[base] * int(fixed))
        if fixed in (-1, -2, -3):
            return self.apply("divide", constant(1.0), self.multiply(*[base] * int(-fixed)))
        return self.apply("sqrt", base) if fixed == 0.5 else self.apply("power", base, exponent)

    def divide(self, a: Sum, b: Sum) -> Sum:
        known = value_of(b)
        return self.scale(1 / known, a) if known else self.apply("divide", a, b)

    def maximum(self, *parts: Sum) -> Sum:
        if len(parts) != 2:
            half = len(parts) // 2
            return self.maximum(self.maximum(*parts[:half]), self.maximum(*parts[half:])) if half else parts[0]
        first, second = map(value_of, parts)
        if first is not None and second is not None:
            return constant(float(np.maximum(first, second)))
        return self.apply("maximum", *parts, {SMOOTHING: 1.0})

    def minimum(self, *parts: Sum) -> Sum:
        return self.scale(-1, self.maximum(*(self.scale(-1, part) for part in parts)))

    def absolute(self, a: Sum) -> Sum:
        return self.maximum(a, self.scale(-1, a))

    def choice(self, condition: Sum, a: Sum, b: Sum) -> Sum:
        known = value_of(condition)
        return self.apply("if", condition, a, b) if known is None else a if known else b

    def apply(self, primitive: str, *operands: Sum) -> Sum:
        values = [value_of(operand) for operand in operands]
        if None not in values:
            with np.errstate(all="ignore"):
                return constant(float(PRIMITIVES[primitive](np, *map(np.float64, values))))
        return {self._shared((primitive, *map(self.node, operands))): 1.0}

    def _shared(self, node: tuple[Any, ...]) -> int:
        self._spend(len(node) - 1)
        if node not in self._numbers:
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
        return self._numbers[node]

    def _spend(self, terms: int) -> None:
        self.terms_left -= terms
        if self.terms_left < 0:
            raise TooManyTerms
        self._until_a_look -= terms
        if self._until_a_look < 0:
            self._until_a_look = _TERMS_PER_LOOK
            if time.perf_counter() > self.deadline:
                self.terms_left = -1
                raise OutOfTime
