"""Trace a jaxpr again, with a rule of ours in the place of each equation."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Literal

from jaxeda.model.flat_jaxpr import Equation

Rule = Callable[[Any, list[Any]], list[Any]]  # From an equation and its operands to its results.


def bound(eqn: Any, operands: list[Any]) -> list[Any]:
    """The rule that changes nothing."""
    return Equation(eqn, [], []).bind(*operands)


def evaluated(jaxpr: Any, consts: Sequence[Any], inputs: Sequence[Any], rule: Rule) -> list[Any]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def read(variables: Any) -> list[Any]:
        return [var.val if isinstance(var, Literal) else values[var] for var in variables]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, rule(eqn, read(eqn.invars)), strict=True))
    return read(jaxpr.outvars)


def rewritten(jaxpr: Any, consts: Sequence[Any], rule: Rule) -> Any:
    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type) for v in jaxpr.invars]
    return jax.make_jaxpr(lambda *inputs: evaluated(jaxpr, consts, inputs, rule))(*shapes)
