"""Read one expression, which the file gives operator first."""

from dataclasses import dataclass, field

from jaxeda.ampl.errors import MOST_NESTING, MOST_TOKENS
from jaxeda.ampl.opcodes import OPERATORS, PIECEWISE_LINEAR, PLUS, SUM, TIMES, UNSUPPORTED
from jaxeda.ampl.source import Source, bounded
from jaxeda.symbolic.graph import FIRST_VARIABLE, Graph, Sum, constant


@dataclass
class _Open:
    """An operator that still waits for operands."""

    code: int
    count: int
    operands: list[Sum] = field(default_factory=list)


def variable(source: Source, graph: Graph, defined: dict[int, int], count: int) -> Sum:
    """The variable whose number comes next, of `count` with the defined ones.

    A defined variable is a placeholder node here, since its own segment may come later in the file.
    """
    number = bounded(source, "variable", count)
    if number < graph.variables:
        return {FIRST_VARIABLE + number: 1.0}
    if number not in defined:
        defined[number] = graph.input()
    return {defined[number]: 1.0}


def read_expression(source: Source, graph: Graph, defined: dict[int, int], count: int) -> Sum:
    stack: list[_Open] = []
    while True:
        key = source.key()
        if key == "o":
            _push(source, stack)
            continue
        value = variable(source, graph, defined, count) if key == "v" else _number(source, key)
        while stack and len(stack[-1].operands) + 1 == stack[-1].count:
            complete = stack.pop()
            value = OPERATORS[complete.code].build(graph, *complete.operands, value)
        if not stack:
            return value
        stack[-1].operands.append(value)


def _number(source: Source, key: str) -> Sum:
    if key in "nsl":
        return constant(source.real() if key == "n" else float(source.integer(2 if key == "s" else 4)))
    if key in "fh":
        raise source.error("jaxeda does not solve models with imported functions or strings")
    raise source.error(f"expected an operator, a variable or a number, not {key!r}")


def _push(source: Source, stack: list[_Open]) -> None:
    code = source.integer()
    if code in UNSUPPORTED:
        raise source.error(f"jaxeda does not solve models with the {UNSUPPORTED[code]} operator (o{code})")
    if code not in OPERATORS:
        raise source.error(f"unknown operator o{code}")
    count = OPERATORS[code].operands
    if count is None:
        source.record()
        count = source.integer() * (2 if code == PIECEWISE_LINEAR else 1)
        if count < 1:
            raise source.error(f"o{code} needs at least one operand")
    code = SUM if code == PLUS else code
    if stack and code == stack[-1].code and code in (SUM, TIMES):  # A chain is one long sum or product.
        stack[-1].count += count - 1
    elif len(stack) < MOST_NESTING:
        stack.append(_Open(code, count))
    else:
        raise source.error(f"an expression is nested deeper than the limit of {MOST_NESTING:,}")
    if stack[-1].count > MOST_TOKENS:
        raise source.error(f"{stack[-1].count:,} operands are past the limit of {MOST_TOKENS:,}")
