"""Convex shapes that lifting node by node would hide: entropy, perspectives, norms, monomials and quadratic forms."""

import itertools
import math
from collections.abc import Callable

from jaxeda.symbolic import terms
from jaxeda.symbolic.graph import FIRST_VARIABLE, ONE, Graph, Sum
from jaxeda.symbolic.quadratics import Form, as_squares
from jaxeda.symbolic.term_builder import TermBuilder

_MOST_PRODUCTS_TO_EXPAND = 1_000_000
_MOST_BINARY_PRODUCTS = 3000  # Each has an exact linear form, which beats a sum of squares until it gets too large.


class Patterns:
    """A `number` or a `row` is the graph's, and any other sum is over columns. `of_node` lifts a node."""

    def __init__(self, graph: Graph, make: TermBuilder, of_node: Callable[[int], Sum]) -> None:
        self._graph, self._nodes, self._of_node = graph, graph.nodes, of_node
        self._make, self._columns = make, make.columns

    def recognised(self, number: int) -> Sum | None:
        kind, *parts = self._nodes[number]
        if kind not in ("multiply", "divide", "power", "sqrt"):
            return None
        if kind == "multiply":
            for scale, other in (parts, parts[::-1]):
                if self._nodes[other] == ("log", scale):
                    self._make.require(self._of_node(scale), strictly=False)
                    return self._make.term(terms.ENTROPY, self._of_node(scale))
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
        if kind == "multiply":
            return self._make.power(a, 2.0, b)
        return self._make.log(a, b) if kind == "log" else self._make.term(terms.EXP, a, b)

    def _norm(self, number: int) -> Sum | None:
        """The root of a sum of squares, as a tree of hypotenuses."""
        kind, *parts = self._nodes[number]
        if kind != "sum" or not any(self._nodes[part][0] == "multiply" for part, _ in parts):
            return None
        row, sides = dict(parts), []
        if (constant := row.pop(ONE, 0.0)) > 0:
            sides.append((constant, self._make.one))
        if all(self._nodes[part][0] == "multiply" and len(set(self._nodes[part][1:])) == 1 for part in row):
            sides += [(weight, self._of_node(self._nodes[part][1])) for part, weight in row.items()]
        else:
            squares, rest = self.squares_in(row, (1,))
            if any(expression for _, expression in rest):
                return None
            sides += squares
        if constant < 0 or len(sides) < 2 or any(weight < 0 for weight, _ in sides):
            return None
        legs = [self._graph.scale(math.sqrt(weight), side) for weight, side in sides]
        while len(legs) > 1:
            legs = [*legs[2:], self._make.term(terms.HYPOTENUSE, legs[0], legs[1])]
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
            if not (least[0] > 0 and (least[1] >= 0 or not self._has_a_root(number))):  # √(a²) is not a.
                return None
            return self._graph.scale(factor, self._make.power(bases[1][1], 2.0, bases[0][1]))
        if not (min(least) > 0 or (concave and min(least) == 0)):
            return None
        while len(bases) > 1:
            (p, a), (q, b), *bases = bases
            bases.append((p + q, self._make.power(a, p / (p + q), b)))
        return self._graph.scale(factor, self._make.power(bases[0][1], total))

    def _has_a_root(self, number: int) -> bool:
        """Whether any of the nodes that `_powers` takes apart has an exponent that may not be whole."""
        kind, *parts = self._nodes[number]
        passes = kind in ("multiply", "divide") or (kind == "sum" and len(parts) == 1)
        return kind in ("sqrt", "power") or (passes and any(map(self._has_a_root, self._graph.operands(number))))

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

    def squares_in(self, row: Sum, signs: tuple[int, ...]) -> tuple[list[tuple[float, Sum]], list[tuple[float, Sum]]]:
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
