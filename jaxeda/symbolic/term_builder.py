"""Functions of sums over a lifted model's columns. Each gives another such sum, and adds the terms that it needs."""

import functools
import math
from collections.abc import Callable

import numpy as np

from jaxeda.symbolic import terms
from jaxeda.symbolic.graph import Graph, Sum
from jaxeda.symbolic.lifted import Columns, Unliftable
from jaxeda.symbolic.terms import Kind

_CURVES = {"exp": terms.EXP, "sin": terms.SINE, "cos": terms.COSINE, "tanh": terms.TANH, "atan": terms.ATAN}
_MARGIN_TO_COME = -1.0  # `jumps.set_margins` replaces it, once the ranges are known.


class TermBuilder:
    """`is_hiding` says whether a function may be undefined without the model's being so."""

    def __init__(self, graph: Graph, columns: Columns, is_hiding: Callable[[], bool]) -> None:
        self._graph, self.columns, self._is_hiding, self.one = graph, columns, is_hiding, {columns.one: 1.0}
        self._add, self._scale, self._subtract = graph.add, graph.scale, graph.subtract
        self.domains: set[tuple[int, float]] = set()  # Operands, and the least value that each may have.

    def applied(self, kind: str, operands: list[Sum], inexact: bool) -> Sum:
        """One of the graph's primitives. `inexact` says that the model rounds its operands on the way."""
        if kind in _CURVES:
            return self.term(_CURVES[kind], operands[0])
        add, subtract, scale, one = self._add, self._subtract, self._scale, self.one
        less, floor = (functools.partial(jump, inexact=inexact) for jump in (self.less, self.floor))
        exp = functools.partial(self.term, terms.EXP)
        rules: dict[str, Callable[..., Sum]] = {
            "multiply": self.product,
            "divide": lambda a, b: self.product(a, self.power(b, -1.0)),
            "power": self._raised,
            "sqrt": lambda a: self.power(a, 0.5),
            "log": self.log,
            "log10": lambda a: scale(1 / math.log(10), self.log(a)),
            "log1p": lambda a: self.log(add(a, one)),
            "expm1": lambda a: subtract(exp(a), one),
            "sinh": lambda a: scale(0.5, subtract(exp(a), exp(scale(-1, a)))),
            "cosh": lambda a: scale(0.5, add(exp(a), exp(scale(-1, a)))),
            "tan": lambda a: self.product(self.term(terms.SINE, a), self.power(self.term(terms.COSINE, a), -1.0)),
            "logistic": lambda a: scale(0.5, add(one, self.term(terms.TANH, scale(0.5, a)))),
            "maximum": self._maximum,
            "signed power": self._signed_power,
            "floor": floor,
            "ceil": lambda a: scale(-1, floor(scale(-1, a))),
            "<": less,
            "<=": lambda a, b: subtract(one, less(b, a)),
            "==": lambda a, b: subtract(one, add(less(a, b), less(b, a))),
            "if": self._choice,
        }
        if kind not in rules:
            raise Unliftable
        return rules[kind](*operands)

    def constant(self, value: float) -> Sum:
        return self._scale(float(value), self.one)

    def _value(self, a: Sum) -> float | None:
        return a.get(self.columns.one, 0.0) if a.keys() <= self.one.keys() else None

    def term(self, kind: Kind, a: Sum, b: Sum | None = None, p: float = 0.0) -> Sum:
        return self.columns.term(kind, self.columns.column(a), None if b is None else self.columns.column(b), p)

    def product(self, a: Sum, b: Sum) -> Sum:
        for first, second in ((a, b), (b, a)):
            if (value := self._value(first)) is not None:
                return self._scale(value, second)
        if a == b:
            return self.power(a, 2.0)
        for first, second in ((a, b), (b, a)):
            if len(first) == 2 and self.columns.one in first and any(map(self.columns.is_binary, first)):
                return self._graph.combine((weight, self.product({j: 1.0}, second)) for j, weight in first.items())
        (j, u), (k, v) = (next(iter(x.items())) if len(x) == 1 else (self.columns.column(x), 1.0) for x in (a, b))
        found = self.power({j: 1.0}, 2.0) if j == k else self.columns.term(terms.PRODUCT, min(j, k), max(j, k))
        return self._scale(u * v, found)

    def power(self, a: Sum, p: float, b: Sum | None = None) -> Sum:
        if p == 1 or (p > 0 and b is None and [*a.values()] == [1] and self.columns.is_binary(*a)):
            return a
        if p == 2 and b is None and len(a) == 2 and (shift := a.get(self.columns.one, 0.0)):
            ((j, weight),) = ((j, weight) for j, weight in a.items() if j != self.columns.one)
            if self.columns.has_few_values(j):  # Then its square has an exact linear form, on either side.
                parts = [(weight**2, self.power({j: 1.0}, 2.0)), (2 * weight * shift, {j: 1.0}), (shift**2, self.one)]
                return self._graph.combine(parts)
        if p < 0 or not p.is_integer():
            self.require(a, strictly=p < 0, pole_only=p.is_integer())
        return self.term(terms.POWER, a, b, p)

    def _raised(self, a: Sum, b: Sum) -> Sum:
        base, p = self._value(a), self._value(b)
        if p is not None:
            return self.power(a, float(p))
        if not self.columns.least(a) > 0:
            raise Unliftable
        return self.term(terms.EXP, self.product(b, self.log(a) if base is None else self.constant(math.log(base))))

    def _signed_power(self, a: Sum, b: Sum) -> Sum:
        if not (self._value(b) or 0) > 0:
            raise Unliftable
        return self._subtract(*(self._raised(self._maximum(self._scale(sign, a), {}), b) for sign in (1, -1)))

    def log(self, a: Sum, b: Sum | None = None) -> Sum:
        self.require(a, strictly=True)
        return self.term(terms.LOG, a, b)

    def require(self, a: Sum, strictly: bool, pole_only: bool = False) -> None:
        """Note that `a` must not be negative. With `pole_only` it may be, but then it must not be hidden."""
        if not pole_only:
            self.domains.add((self.columns.column(a), 1e-300 * strictly))
        elif self._is_hiding() and not self.columns.least(a) > 0:
            raise Unliftable

    def _maximum(self, a: Sum, b: Sum) -> Sum:
        gap = self._subtract(a, b)
        if self.columns.least(gap) >= 0 or self.columns.least(self._scale(-1, gap)) >= 0:
            return a if self.columns.least(gap) >= 0 else b
        return self.term(terms.MAXIMUM, a, b, -np.inf if self._add(a, b) else 0.0)

    def less(self, a: Sum, b: Sum, inexact: bool = False) -> Sum:
        gap = self._subtract(a, b)
        if inexact and not gap:  # Rounding alone decides it.
            raise Unliftable
        if inexact or not self._is_exact(gap):
            return self.term(terms.NEGATIVE, gap, p=_MARGIN_TO_COME)
        return (
            {} if self.columns.least(gap) >= 0 else self.term(terms.NEGATIVE, gap, p=float(self.columns.is_whole(gap)))
        )

    def floor(self, a: Sum, inexact: bool = False) -> Sum:
        exact = not inexact and self._is_exact(a) and not a.get(self.columns.one, 0.0) % 1
        return self.term(terms.FLOOR, a, p=1.0 if exact else _MARGIN_TO_COME)

    def _is_exact(self, a: Sum) -> bool:
        """Whether, but for a constant, it is a sum of whole numbers or one variable as it is."""
        varying = {j: weight for j, weight in a.items() if j != self.columns.one}
        is_variable = len(varying) == 1 and all(j < self.columns.one and abs(w) == 1 for j, w in varying.items())
        return is_variable or self.columns.is_whole(varying)

    def _choice(self, condition: Sum, a: Sum, b: Sum) -> Sum:
        if not self.columns.is_binary(self.columns.column(condition)):
            condition = self._add(self.less({}, condition), self.less(condition, {}))
            self.columns.row(condition, -np.inf, 1.0)
        return self._add(b, self.product(condition, self._subtract(a, b)))
