"""A second, plain evaluation of a text .nl file that shares no code with jaxeda's reader, to check reported points."""

import math
import operator
from pathlib import Path

_BINARY = {0: operator.add, 1: operator.sub, 2: operator.mul, 3: operator.truediv, 5: math.pow}
_UNARY = {
    15: abs,
    16: operator.neg,
    38: math.tan,
    39: math.sqrt,
    41: math.sin,
    42: math.log10,
    43: math.log,
    44: math.exp,
    46: math.cos,
}
_LISTS = {11: min, 12: max, 54: math.fsum}


def breach(path: Path, point: list[float]) -> tuple[float, float]:
    """The objective, and the most by which a constraint or a bound is broken."""
    lines = iter(line.partition("#")[0].split() for line in path.read_text().splitlines())
    header = [next(lines) for _ in range(10)]
    n, m = map(int, header[1][:2])
    x, bodies, limits = dict(enumerate(point)), dict.fromkeys([*range(m), "objective"], 0.0), []

    def expression() -> float:
        (word,) = next(lines)
        if word[0] != "o":
            return x[int(word[1:])] if word[0] == "v" else float(word[1:])
        code = int(word[1:])
        count = int(next(lines)[0]) if code in _LISTS else 2 if code in _BINARY else 1
        operands = [expression() for _ in range(count)]
        try:
            return _LISTS[code](operands) if code in _LISTS else (_BINARY | _UNARY)[code](*operands)
        except (ValueError, ArithmeticError):
            return math.nan

    def linear(count: str) -> float:
        return math.fsum(x[int(j)] * float(weight) for j, weight in (next(lines) for _ in range(int(count))))

    for first, *rest in filter(None, lines):
        key, number = first[0], int(first[1:] or 0)
        if key in "COJG":
            bodies["objective" if key in "OG" else number] += expression() if key in "CO" else linear(rest[0])
        elif key == "V":
            x[number] = linear(rest[0]) + expression()
        elif key in "rb":
            for i in range(m if key == "r" else n):
                kind, *numbers = next(lines)
                low = float(numbers[0]) if kind in "024" else -math.inf
                limits.append((bodies if key == "r" else x, i, low, float(numbers[-1]) if kind in "014" else math.inf))
        else:
            for _ in range(int(rest[0]) if key == "S" else number):
                next(lines)
    breaches = [max(low - values[i], values[i] - high) for values, i, low, high in limits]
    return bodies["objective"], math.inf if any(map(math.isnan, breaches)) else max([0, *breaches])
