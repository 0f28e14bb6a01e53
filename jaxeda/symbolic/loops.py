"""A `scan` of fixed length, which reading unrolls."""

from typing import NamedTuple

from jaxeda.model.flat_jaxpr import Constants, Equation, FlatJaxpr, flatten_jaxpr, reached
from jaxeda.symbolic.definitions import with_definitions

_MOST_EQUATIONS = 20_000  # Once unrolled.
_MOST_NESTED_ROUNDS = 30  # Of a loop that applies a nonlinear function to its own earlier results.


class Loop(NamedTuple):
    """The body's inputs are some that are shared, then those that are `carried`, and then a slice of each other."""

    body: FlatJaxpr
    constants: Constants
    shared: int
    carried: int
    rounds: range  # In the order in which they are made.


def loop_of(equation: Equation, is_symbolic: list[bool]) -> Loop | None:
    """None if it is not worth unrolling, as a long simulation is not. `is_symbolic` has an entry for each operand."""
    source = equation.source
    if source.effects or not {"jaxpr", "length", "reverse"} <= source.params.keys():
        return None
    inner = getattr(source.params["jaxpr"], "jaxpr", source.params["jaxpr"])
    if (len(inner.invars), len(inner.outvars)) != (len(source.invars), len(source.outvars)):
        return None
    # What is not sliced or stacked has the same rank inside the loop as outside it.
    whole, carried = (
        sum(outside.aval.ndim == inside.aval.ndim for outside, inside in zip(*pair, strict=True))
        for pair in ((source.invars, inner.invars), (source.outvars, inner.outvars))
    )
    rounds = range(source.params["length"])[:: -1 if source.params["reverse"] else 1]
    body, constants = flatten_jaxpr(source.params["jaxpr"])
    loop = Loop(body, constants, whole - carried, carried, rounds)
    varying = _reached(loop, [slot for slot, symbolic in zip(body.inputs, is_symbolic, strict=True) if symbolic])
    loop = loop._replace(body=with_definitions(body._replace(varying=varying)))
    is_long = len(rounds) * len(loop.body.equations) > _MOST_EQUATIONS
    return None if not rounds or is_long or (len(rounds) > _MOST_NESTED_ROUNDS and _nests(loop)) else loop


def _reached(loop: Loop, sources: list[int]) -> set[int]:
    """The slots of the body that depend on `sources`, in this round or an earlier one."""
    body, found = loop.body, reached(loop.body.equations, sources)
    pairs = zip(body.inputs[loop.shared :], body.outputs[: loop.carried], strict=False)
    more = [into for into, out in pairs if out in found and into not in found]
    return _reached(loop, [*found, *more]) if more else found


def _nests(loop: Loop) -> bool:
    bent = loop.body.bent
    later = _reached(loop, [slot for equation in bent for slot in equation.results])
    carried = reached(loop.body.equations, [slot for slot in loop.body.inputs if slot in later])
    return any(not carried.isdisjoint(equation.operands) for equation in bent)
