"""Read a `jax.numpy` model into a graph, one equation at a time.

Each value is an array of numbers, an array of the graph's expressions, or `_Unread`. Reading is sound: the result of
an equation that is not understood, or too large, is an opaque function of all that went into it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxeda.model.arguments import is_key
from jaxeda.model.flat_jaxpr import Constants, Equation, FlatJaxpr, flatten_jaxpr, reached
from jaxeda.model.model import Data
from jaxeda.model.traced import TracedFunctions
from jaxeda.symbolic import exactness, loops, order_statistics, rules
from jaxeda.symbolic.definitions import with_definitions
from jaxeda.symbolic.description import Description
from jaxeda.symbolic.exactness import Exactness
from jaxeda.symbolic.graph import FIRST_VARIABLE, Graph, TooManyTerms
from jaxeda.symbolic.indexing import MOVES

_OF_COND = {"branches", "branches_platforms"}
_TERMS_TO_UNROLL = 300_000  # More than the limit, which is there for the sake of a tape. An unrolled graph gets none.
_MOST_OPAQUE_ELEMENTS = 256  # Up to here they get a node each, so that their neighbours in an array stay legible.


class _Unread(NamedTuple):
    """A whole array of opaque values, which depend on the node `source`."""

    source: int


def read(
    functions: TracedFunctions, data: Data, variables: int, most_terms: int, deadline: float = math.inf
) -> Description:
    """`data` holds NumPy arrays. What would go beyond about `most_terms` terms, or the deadline, stays opaque."""
    graph = Graph(variables, most_terms, deadline)
    x = rules.expressions([{FIRST_VARIABLE + j: 1.0} for j in range(variables)], (variables,))
    outputs = _outputs(
        graph, with_definitions(functions.flat_jaxpr), data.constants, [x, *data.args], exact_inputs=True
    )
    graph.allow(math.inf)
    rows = []
    for value, size in zip(outputs, functions.output_sizes, strict=True):
        rows += rules.lifted(_elements(graph, value, (size,)) if isinstance(value, _Unread) else value).ravel().tolist()
    return Description(graph, np.arange(variables), rows, len(functions.inequality_names))


def _outputs(
    graph: Graph, flat_jaxpr: FlatJaxpr, constants: Constants, inputs: list[Any], exact_inputs: bool
) -> list[Any]:
    known = flat_jaxpr.known(constants, inputs, lambda vector, i: vector[i])
    facts = dict.fromkeys(flat_jaxpr.inputs, Exactness(exact_inputs))
    deferred: set[int] = set()  # The slots that may hold elements of a sorted array that are not yet worked out.

    def exactness_of(slot: int) -> Exactness:
        is_known = not (rules.is_symbolic(known[slot]) or isinstance(known[slot], _Unread))
        return exactness.of_numbers(known[slot]) if is_known else facts.get(slot, Exactness())

    def ready(slot: int) -> Any:
        if slot in deferred:
            deferred.remove(slot)
            try:
                known[slot] = order_statistics.worked_out(known[slot])
            except TooManyTerms:
                known[slot] = _Unread(graph.opaque(range(FIRST_VARIABLE, FIRST_VARIABLE + graph.variables)))
        return known[slot]

    for equation in flat_jaxpr.equations:
        only_moves = equation.name in MOVES and not deferred.isdisjoint(equation.operands)
        operands = [known[slot] if only_moves else ready(slot) for slot in equation.operands]
        results = _understood(graph, equation, operands)
        if results and (only_moves or (equation.name in order_statistics.NAMES and rules.is_symbolic(results[0]))):
            deferred.update(equation.results[: None if only_moves else 1])
        elif only_moves:
            operands = list(map(ready, equation.operands))
        elif results and equation.name not in ("cond", "scan") and rules.is_symbolic(results[0]):
            found = exactness.of_results(equation, list(map(exactness_of, equation.operands)))
            facts |= dict.fromkeys(equation.results, found)
            is_jump = equation.name in exactness.JUMPS or equation.source.outvars[0].aval.dtype == bool
            if is_jump and not all(
                exactness_of(slot).exact for slot in equation.operands if rules.is_symbolic(known[slot])
            ):
                graph.inexact_jumps.update(*results[0].ravel().tolist())
            results = None if exactness.may_overflow(equation, found) else results
        known.update(zip(equation.results, results or _opaque(graph, equation, operands), strict=True))
    return list(map(ready, flat_jaxpr.outputs))


def _understood(graph: Graph, equation: Equation, operands: list[Any]) -> list[Any] | None:
    params = equation.source.params
    if equation.source.effects or any(isinstance(operand, _Unread) for operand in operands):
        return None
    if equation.name == "cond" and not rules.is_symbolic(operands[0]) and params.keys() <= _OF_COND:
        branch = params["branches"][np.clip(int(operands[0]), 0, len(params["branches"]) - 1)]
        body, constants = flatten_jaxpr(branch)
        varying = [slot for slot, value in zip(body.inputs, operands[1:], strict=True) if rules.is_symbolic(value)]
        body = with_definitions(body._replace(varying=reached(body.equations, varying)))
        return _outputs(graph, body, constants, operands[1:], exact_inputs=False)
    is_symbolic = list(map(rules.is_symbolic, operands))
    try:
        if equation.name == "scan" and any(is_symbolic):
            loop = loops.loop_of(equation, is_symbolic)
            return _unrolled(graph, loop, operands) if loop else None
        if equation.name in order_statistics.NAMES and any(is_symbolic):
            if (values := order_statistics.values(graph, equation, operands[0])) is None:
                return None
            graph.begin_unrolling(_TERMS_TO_UNROLL)
            return [values, *_opaque(graph, equation, operands)[1:]]
        return rules.applied(graph, equation, operands)
    except TooManyTerms:
        return None


def _unrolled(graph: Graph, loop: loops.Loop, operands: list[Any]) -> list[Any] | None:
    """None unless all of it is understood."""
    graph.begin_unrolling(_TERMS_TO_UNROLL)
    whole, stacked = loop.shared + loop.carried, {}
    shared, carried = operands[: loop.shared], operands[loop.shared : whole]
    for i in loop.rounds:
        slices = [operand[i, ...] for operand in operands[whole:]]
        outputs = _outputs(graph, loop.body, loop.constants, [*shared, *carried, *slices], exact_inputs=False)
        if any(isinstance(output, _Unread) or is_key(output) for output in outputs):
            return None
        carried, stacked[i] = outputs[: loop.carried], outputs[loop.carried :]
    columns = zip(*(stacked[i] for i in sorted(stacked)), strict=True)
    return [*carried, *(np.stack([*map(rules.lifted, c)] if any(map(rules.is_symbolic, c)) else c) for c in columns)]


def _opaque(graph: Graph, equation: Equation, operands: list[Any]) -> list[Any]:
    sources = {operand.source for operand in operands if isinstance(operand, _Unread)}
    for operand in filter(rules.is_symbolic, operands):
        sources.update(*operand.ravel().tolist())
    whole = _Unread(graph.opaque(sources))
    shapes = [getattr(var.aval, "shape", ()) for var in equation.source.outvars]
    small = graph.terms_left > 0 and sum(map(math.prod, shapes)) <= _MOST_OPAQUE_ELEMENTS
    return [_elements(graph, whole, shape) if small else whole for shape in shapes]


def _elements(graph: Graph, whole: _Unread, shape: tuple[int, ...]) -> Any:
    return rules.expressions([{graph.opaque([whole.source]): 1.0} for _ in range(math.prod(shape))], shape)
