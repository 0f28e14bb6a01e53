"""Turn a model's graph into its lifted form, with each part written so that its convexity shows."""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from jaxeda.algebra import presolve, terms
from jaxeda.algebra.description import Description, OrderedSet
from jaxeda.algebra.graph import FIRST_VARIABLE, ONE, Sum, TooManyTerms
from jaxeda.algebra.lifted import Columns, Lifted, Unliftable
from jaxeda.algebra.linear import Box
from jaxeda.algebra.quadratics import Form, as_squares
from jaxeda.algebra.terms import Kind
from jaxeda.model.model import Model

_MOST_TERMS = 20_000_000
_MOST_PRODUCTS_TO_EXPAND = 1_000_000
_MOST_BINARY_PRODUCTS = 3000  # Each has an exact linear form, which beats a sum of squares until it gets too large.
_MOST_LISTED_VALUES = 200
_CURVES = {"exp": terms.EXP, "sin": terms.SINE, "cos": terms.COSINE, "tanh": terms.TANH, "atan": terms.ATAN}


def lifted(description: Description, model: Model, deadline: float = math.inf) -> Lifted | None:
    """None if the graph is incomplete or has a part with no lifted form, or if the time runs out."""
    if not description.is_complete:
        return None
    description.graph.allow(_MOST_TERMS, deadline)
    try:
        with np.errstate(all="ignore"):
            return _Lifter(description, model).finished()
    except (Unliftable, TooManyTerms, RecursionError, OverflowError):
        return None
    finally:
        description.graph.allow(math.inf)


class _Lifter:
    """Its methods take and give sums over columns, except where a `number` or a `row` is the graph's."""

    def __init__(self, description: Description, model: Model) -> None:
        space, self._description, self._model = model.space, description, model
        self._graph, self._nodes = description.graph, description.graph.nodes
        self._add, self._scale, self._subtract = self._graph.add, self._graph.scale, self._graph.subtract
        integer = np.arange(space.size) >= space.reals
        integer[space.reals + np.array(space.grid.tabled, int)] = False
        box = Box(
            np.where(space.lower > -(2.0**52), space.lower, -np.inf),
            np.where(space.upper < 2.0**52, space.upper, np.inf),
        )
        exact = model.equality_tolerance <= 1e-6
        self._columns = Columns(box, integer, presolve.whole_by_rows(description.linear if exact else None, integer))
        self._one = {self._columns.one: 1.0}
        self._known: dict[int, Sum] = {ONE: self._one}
        self._known |= {FIRST_VARIABLE + number: {j: 1.0} for j, number in enumerate(description.order.tolist())}
        self._domains: set[tuple[int, float]] = set()  # Operands, and the least value that each may have.

    def finished(self) -> Lifted:
        description, model, columns = self._description, self._model, self._columns
        objective = self._of_row(description.rows[0], signs=(1,))
        for i, row in enumerate(description.rows[1:]):
            if i in description.sets:
                self._ordered_set(description.sets[i])
            elif i < description.inequalities:
                columns.row(self._of_row(row, (1,)), -np.inf, 0.0, origin=i, tolerance=model.inequality_tolerance)
            else:
                columns.row(self._of_row(row), 0.0, 0.0, origin=i, tolerance=model.equality_tolerance)
        self._listed_values()
        whole = columns.finished(objective)
        operands, least = np.array([*self._domains]).reshape(-1, 2).T
        operands = operands.astype(int)
        if self._is_hiding and np.any(presolve.ranges(whole).lower[operands] < least):
            raise Unliftable
        np.maximum.at(whole.box.lower, operands, 0.0)
        return whole

    @functools.cached_property
    def _is_hiding(self) -> bool:
        """Whether a function may be undefined under a choice or a comparison, and so without the model's being so."""
        nodes, hiding = self._nodes, ("if", "<", "<=", "==")
        hidden = self._graph.needed_by((n for n in self._description.nodes if nodes[n][0] in hiding), ())
        return any(nodes[n][0] in ("log", "log10", "log1p", "sqrt", "power", "divide", "tan") for n in hidden)

    def _listed_values(self) -> None:
        """A `Discrete` is its least value, and a step up to each of the others."""
        grid, first = self._model.space.grid, self._model.space.reals
        for j, row in zip(grid.tabled, grid.table, strict=True):
            x, values = {first + j: 1.0}, np.unique(row).tolist()
            if len(values) > _MOST_LISTED_VALUES:
                raise Unliftable
            steps = [
                (high - low, self._less(self._constant((low + high) / 2), x))
                for low, high in itertools.pairwise(values)
            ]
            self._columns.row(self._graph.combine([(-1.0, x), (values[0], self._one), *steps]), 0.0, 0.0)
        for j in np.flatnonzero((grid.step != 1) | (grid.origin != 0)).tolist():
            k = self._scale(1 / grid.step[j], self._subtract({first + j: 1.0}, self._constant(grid.origin[j])))
            self._columns.row(self._subtract(k, self._floor(self._add(k, self._constant(0.5)))), 0.0, 0.0)

    def _ordered_set(self, ordered: OrderedSet) -> None:
        """At most one member is other than 0; for a set of width 2, one in the even places and a neighbour."""
        members = map(self._of_node, ordered.members)
        on = [self._add(self._less({}, x), self._less(x, {})) for x in members]
        totals = [{self._columns.column(self._add(*on[k :: ordered.width])): 1.0} for k in range(ordered.width)]
        for total in totals:
            self._columns.row(total, -np.inf, 1.0)
        for k in range(len(on) if ordered.width == 2 else 0):
            others = self._subtract(totals[1 - k % 2], self._add(*on[max(k - 1, 1 - k) : k + 2 : 2]))
            self._columns.row(self._add(on[k], others), -np.inf, 1.0)

    # The graph's nodes.

    def _of_node(self, number: int) -> Sum:
        if number not in self._known:
            kind, *parts = self._nodes[number]
            if kind == "sum":
                self._known[number] = self._of_row(dict(parts))
            elif (found := self._recognised(number)) is not None:
                self._known[number] = found
            else:
                self._known[number] = self._applied(kind, [*map(self._of_node, parts[: 2 if kind == "maximum" else 3])])
        return self._known[number]

    def _of_row(self, row: Sum, signs: tuple[int, ...] = (1, -1)) -> Sum:
        squares, rest = self._squares_in(row, signs)
        parts = [(weight, self._power(base, 2.0)) for weight, base in squares]
        return self._graph.combine(parts + rest)

    def _applied(self, kind: str, operands: list[Sum]) -> Sum:
        if kind in _CURVES:
            return self._term(_CURVES[kind], operands[0])
        add, subtract, scale, one, less = self._add, self._subtract, self._scale, self._one, self._less
        exp = functools.partial(self._term, terms.EXP)
        rules: dict[str, Callable[..., Sum]] = {
            "multiply": self._product,
            "divide": lambda a, b: self._product(a, self._power(b, -1.0)),
            "power": self._raised,
            "sqrt": lambda a: self._power(a, 0.5),
            "log": self._log,
            "log10": lambda a: scale(1 / math.log(10), self._log(a)),
            "log1p": lambda a: self._log(add(a, one)),
            "expm1": lambda a: subtract(exp(a), one),
            "sinh": lambda a: scale(0.5, subtract(exp(a), exp(scale(-1, a)))),
            "cosh": lambda a: scale(0.5, add(exp(a), exp(scale(-1, a)))),
            "tan": lambda a: self._product(self._term(terms.SINE, a), self._power(self._term(terms.COSINE, a), -1.0)),
            "logistic": lambda a: scale(0.5, add(one, self._term(terms.TANH, scale(0.5, a)))),
            "maximum": self._maximum,
            "signed power": lambda a, b: subtract(*(self._raised(self._maximum(scale(s, a), {}), b) for s in (1, -1))),
            "floor": self._floor,
            "ceil": lambda a: scale(-1, self._floor(scale(-1, a))),
            "<": less,
            "<=": lambda a, b: subtract(one, less(b, a)),
            "==": lambda a, b: subtract(one, add(less(a, b), less(b, a))),
            "if": self._choice,
        }
        if kind not in rules:
            raise Unliftable
        return rules[kind](*operands)

    # Terms.

    def _constant(self, value: float) -> Sum:
        return self._scale(float(value), self._one)

    def _value(self, a: Sum) -> float | None:
        return a.get(self._columns.one, 0.0) if a.keys() <= self._one.keys() else None

    def _term(self, kind: Kind, a: Sum, b: Sum | None = None, p: float = 0.0) -> Sum:
        return self._columns.term(kind, self._columns.column(a), None if b is None else self._columns.column(b), p)

    def _product(self, a: Sum, b: Sum) -> Sum:
        for first, second in ((a, b), (b, a)):
            if (value := self._value(first)) is not None:
                return self._scale(value, second)
        if a == b:
            return self._power(a, 2.0)
        for first, second in ((a, b), (b, a)):
            if len(first) == 2 and self._columns.one in first and any(map(self._columns.is_binary, first)):
                return self._graph.combine((weight, self._product({j: 1.0}, second)) for j, weight in first.items())
        (j, u), (k, v) = (next(iter(x.items())) if len(x) == 1 else (self._columns.column(x), 1.0) for x in (a, b))
        found = self._power({j: 1.0}, 2.0) if j == k else self._columns.term(terms.PRODUCT, min(j, k), max(j, k))
        return self._scale(u * v, found)

    def _power(self, a: Sum, p: float, b: Sum | None = None) -> Sum:
        if p == 1 or (p > 0 and b is None and [*a.values()] == [1] and self._columns.is_binary(*a)):
            return a
        if p == 2 and b is None and len(a) == 2 and (shift := a.get(self._columns.one, 0.0)):
            ((j, weight),) = ((j, weight) for j, weight in a.items() if j != self._columns.one)
            if self._columns.has_few_values(j):  # Then its square has an exact linear form, on either side.
                parts = [(weight**2, self._power({j: 1.0}, 2.0)), (2 * weight * shift, {j: 1.0}), (shift**2, self._one)]
                return self._graph.combine(parts)
        if p < 0 or not p.is_integer():
            self._require(a, strictly=p < 0, pole_only=p.is_integer())
        return self._term(terms.POWER, a, b, p)

    def _raised(self, a: Sum, b: Sum) -> Sum:
        base, p = self._value(a), self._value(b)
        if p is not None:
            return self._power(a, float(p))
        if not self._columns.least(a) > 0:
            raise Unliftable
        return self._term(terms.EXP, self._product(b, self._log(a) if base is None else self._constant(math.log(base))))

    def _log(self, a: Sum, b: Sum | None = None) -> Sum:
        self._require(a, strictly=True)
        return self._term(terms.LOG, a, b)

    def _require(self, a: Sum, strictly: bool, pole_only: bool = False) -> None:
        """Note that `a` must not be negative. With `pole_only` it may be, but then it must not be hidden."""
        if not pole_only:
            self._domains.add((self._columns.column(a), 1e-300 * strictly))
        elif self._is_hiding and not self._columns.least(a) > 0:
            raise Unliftable

    def _maximum(self, a: Sum, b: Sum) -> Sum:
        gap = self._subtract(a, b)
        if self._columns.least(gap) >= 0 or self._columns.least(self._scale(-1, gap)) >= 0:
            return a if self._columns.least(gap) >= 0 else b
        return self._term(terms.MAXIMUM, a, b, -np.inf if self._add(a, b) else 0.0)

    def _less(self, a: Sum, b: Sum) -> Sum:
        gap = self._subtract(a, b)
        return {} if self._columns.least(gap) >= 0 else self._term(terms.NEGATIVE, gap)

    def _floor(self, a: Sum) -> Sum:
        return self._term(terms.FLOOR, a)

    def _choice(self, condition: Sum, a: Sum, b: Sum) -> Sum:
        if not self._columns.is_binary(self._columns.column(condition)):
            condition = self._add(self._less({}, condition), self._less(condition, {}))
            self._columns.row(condition, -np.inf, 1.0)
        return self._add(b, self._product(condition, self._subtract(a, b)))

    # Shapes that single terms would hide.

    def _recognised(self, number: int) -> Sum | None:
        kind, *parts = self._nodes[number]
        if kind not in ("multiply", "divide", "power", "sqrt"):
            return None
        if kind == "multiply":
            for scale, other in (parts, parts[::-1]):
                if self._nodes[other] == ("log", scale):
                    self._require(self._of_node(scale), strictly=False)
                    return self._term(terms.ENTROPY, self._of_node(scale))
                if self._is_of_ratios(other, scale) and self._columns.least(self._of_node(scale)) > 0:
                    return self._perspective(other, scale)
        return (self._norm(parts[0]) if kind == "sqrt" else None) or self._monomial(number)

    def _is_of_ratios(self, number: int, scale: int) -> bool:
        """Whether the node is made by sums, squares, exp and log from quotients by `scale`."""
        kind, *parts = self._nodes[number]
        if kind == "divide":
            return bool(parts[1] == scale)
        passes = kind in ("sum", "exp", "log") or (kind == "multiply" and parts[0] == parts[1])
        operands = set(self._graph.operands(number)) - {ONE} if passes else ()
        return bool(operands) and all(self._is_of_ratios(part, scale) for part in operands)

    def _perspective(self, number: int, scale: int) -> Sum:
        """`scale` times such a node."""
        (kind, *parts), b = self._nodes[number], self._of_node(scale)
        if kind in ("input", "divide"):
            return b if number == ONE else self._of_node(parts[0])
        if kind == "sum":
            return self._graph.combine([(weight, self._perspective(part, scale)) for part, weight in parts])
        a = self._perspective(parts[0], scale)
        return (
            self._log(a, b)
            if kind == "log"
            else self._term(terms.EXP, a, b)
            if kind == "exp"
            else self._power(a, 2.0, b)
        )

    def _norm(self, number: int) -> Sum | None:
        """The root of a sum of squares, as a tree of hypotenuses."""
        kind, *parts = self._nodes[number]
        if kind != "sum" or not any(self._nodes[part][0] == "multiply" for part, _ in parts):
            return None
        row, sides = dict(parts), []
        if (constant := row.pop(ONE, 0.0)) > 0:
            sides.append((constant, self._one))
        if all(self._nodes[part][0] == "multiply" and len(set(self._nodes[part][1:])) == 1 for part in row):
            sides += [(weight, self._of_node(self._nodes[part][1])) for part, weight in row.items()]
        else:
            squares, rest = self._squares_in(row, (1,))
            if any(expression for _, expression in rest):
                return None
            sides += squares
        if constant < 0 or len(sides) < 2 or any(weight < 0 for weight, _ in sides):
            return None
        legs = [self._scale(math.sqrt(weight), side) for weight, side in sides]
        while len(legs) > 1:
            legs = [*legs[2:], self._term(terms.HYPOTENUSE, legs[0], legs[1])]
        return legs[0]

    def _monomial(self, number: int) -> Sum | None:
        """A product of powers that is convex or concave: a power of a weighted geometric mean, or a² / b."""
        factor, powers = self._powers(number, 1.0)
        total = sum(powers.values())
        concave, convex = min(powers.values(), default=0) > 0 and total <= 1, max(powers.values(), default=0) < 0
        if len(powers) < 2 or not (concave or convex or sorted(powers.values()) == [-1, 2]):
            return None
        bases = sorted(((p, self._of_node(part)) for part, p in powers.items()), key=lambda pair: pair[0])
        least = [self._columns.least(base) for _, base in bases]
        if not (concave or convex):
            return self._scale(factor, self._power(bases[1][1], 2.0, bases[0][1])) if least[0] > 0 else None
        if not (min(least) > 0 or (concave and min(least) == 0)):
            return None
        while len(bases) > 1:
            (p, a), (q, b), *bases = bases
            bases.append((p + q, self._power(a, p / (p + q), b)))
        return self._scale(factor, self._power(bases[0][1], total))

    def _powers(self, number: int, p: float) -> tuple[float, dict[int, float]]:
        """The node to the power p, as a constant factor and the exponent of each base. It holds for positive bases."""
        kind, *parts = self._nodes[number]
        exponent = self._graph.expression(parts[1]) if kind == "power" else {}
        factor = 1.0
        if kind in ("multiply", "divide"):
            inner = [(parts[0], p), (parts[1], p if kind == "multiply" else -p)]
        elif kind == "sqrt" or list(exponent) == [ONE]:
            inner = [(parts[0], p * exponent.get(ONE, 0.5))]
        elif kind == "sum" and len(parts) == 1 and (parts[0][1] > 0 or p == 1):
            inner, factor = [(parts[0][0], p)], parts[0][1] ** p
        else:
            return 1.0, {} if number == ONE else {number: p}
        found: dict[int, float] = {}
        for part, q in inner:
            more, powers = self._powers(part, q)
            factor *= more
            found |= {base: found.get(base, 0.0) + power for base, power in powers.items()}
        return factor, found

    def _squares_in(self, row: Sum, signs: tuple[int, ...]) -> tuple[list[tuple[float, Sum]], list[tuple[float, Sum]]]:
        """`row` as weighted squares and a weighted rest. There are squares if its products, times one of `signs`,
        are convex together though not one by one."""
        products = {number: factors for number in row if (factors := self._affine_factors(number))}
        plain = {
            n: pair
            for n, pair in products.items()
            if not any(len(x) == 1 and self._columns.is_binary(*x) for x in pair)
        }
        attempts = [plain, products] if len(plain) < len(products) else [plain]
        if len(products) - len(plain) > _MOST_BINARY_PRODUCTS:
            attempts.reverse()
        for chosen in attempts:
            if all(a == b and row[n] * signs[0] > 0 for n, (a, b) in chosen.items()):
                break
            form, linear = self._expanded([(row[n], a, b) for n, (a, b) in chosen.items()])
            for sign in signs if form else ():
                if (squares := as_squares({pair: sign * weight for pair, weight in form.items()})) is not None:
                    rest = [(weight, self._of_node(n)) for n, weight in row.items() if n not in chosen]
                    return [(sign * float(weight), base) for weight, base in squares], [(1.0, linear), *rest]
        return [], [(weight, self._of_node(number)) for number, weight in row.items()]

    def _affine_factors(self, number: int) -> list[Sum] | None:
        kind, *parts = self._nodes[number]
        last = FIRST_VARIABLE + self._graph.variables
        if kind != "multiply" or not all(
            part < last or (self._nodes[part][0] == "sum" and self._nodes[part][-1][0] < last) for part in parts
        ):
            return None
        return [*map(self._of_node, parts)]

    def _expanded(self, products: list[tuple[float, Sum, Sum]]) -> tuple[Form, Sum]:
        """Their quadratic part and the rest, or nothing if they are too many or have no square among them."""
        one, form, linear = self._columns.one, Form(), Sum()
        if sum(len(a) * len(b) for _, a, b in products) > _MOST_PRODUCTS_TO_EXPAND:
            return form, linear
        if not any((a.keys() & b.keys()) - {one} for _, a, b in products):
            return form, linear
        for weight, a, b in products:
            for (j, u), (k, v) in itertools.product(a.items(), b.items()):
                pair = (j, k) if j < k else (k, j)
                if pair[1] == one:
                    linear[pair[0]] = linear.get(pair[0], 0.0) + weight * u * v
                else:
                    form[pair] = form.get(pair, 0.0) + weight * u * v
        return {pair: weight for pair, weight in form.items() if weight}, linear
