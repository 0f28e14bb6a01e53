"""A problem as an algorithm sees it: flat, minimised, and with no name or known optimum."""

import functools
import operator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxeda.model.space import Space


class Values(NamedTuple):
    """The objective to minimise, and the constraints in the pieces that the model returned."""

    objective: Array
    inequalities: list[Array]
    equalities: list[Array]

    def stacked(self) -> Array:
        """All as one vector of rows: the objective, the inequalities, then the equalities."""
        return jnp.concatenate([jnp.ravel(part) for part in (self.objective, *self.inequalities, *self.equalities)])


class Scores(NamedTuple):
    """Objective f and total violation φ, of which `equality_violation` comes from equalities."""

    objective: Array
    violation: Array
    equality_violation: Array


class Derivatives(NamedTuple):
    """The stacked rows, their Jacobian, and the Hessian of their weighted sum."""

    rows: Array
    jacobian: Array
    hessian: Array


class LinearRows(NamedTuple):
    """Constraints known to be `matrix @ x <= limit`."""

    matrix: Any
    limit: Any


class Functions(Protocol):
    """The compiled-in part of a model. `smoothing` rounds off kinks over about that width."""

    inequality_names: list[str]
    equality_names: list[str]
    width: int  # About how many numbers one evaluation holds at once.
    calls_host: bool  # Whether evaluating it runs a Python callback.
    may_jump: bool  # Whether the values may be discontinuous.

    @property
    def relaxable(self) -> bool:
        """Whether discrete variables may take values between their own."""

    def values(self, x: Array, args: Any, smoothing: Array | None = None, /) -> Values: ...

    def derivatives(self, x: Array, args: Any, weights: Array, smoothing: Array, space: Space, /) -> Derivatives: ...


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """A pytree whose numbers are traced, so that problems of one form compile to one program."""

    space: Space
    inequality_tolerance: Any
    equality_tolerance: Any
    args: Any
    linear: LinearRows | None
    functions: Functions = field(metadata={"static": True})

    @property
    def inequalities(self) -> int:
        return len(self.functions.inequality_names)

    @property
    def equalities(self) -> int:
        return len(self.functions.equality_names)

    def with_args(self, args: Any) -> "Model":
        return replace(self, args=args)

    def score(self, x: Array) -> Scores:
        """Score the members of a (variables, members) array."""
        return jax.vmap(lambda point: self.judge(self.functions.values(point, self.args)), in_axes=1)(x)

    def judge(self, values: Values) -> Scores:
        """Sum the breaches. NaN or infinity anywhere makes a point the worst there is."""
        zero = jnp.zeros_like(values.objective)

        def total(parts: list[Array], tolerance: Array) -> Array:
            # Piece by piece, since joining the pieces first would stop XLA from fusing them into one loop.
            # 0 * part is NaN where the part is not finite.
            sums = (jnp.sum(jnp.maximum(part - tolerance, 0) + 0 * part) for part in parts)
            return functools.reduce(operator.add, sums, zero)

        of_equalities = total([jnp.abs(part) for part in values.equalities], self.equality_tolerance)
        violation = total(values.inequalities, self.inequality_tolerance) + of_equalities
        violation = lax.optimization_barrier(violation)  # Or each of the three results would evaluate the model.
        finite = jnp.isfinite(values.objective) & jnp.isfinite(violation)
        return Scores(*(jnp.where(finite, part, jnp.inf) for part in (values.objective, violation, of_equalities)))

    def rows(self, x: Array, smoothing: Array | None = None) -> Array:
        return self.functions.values(x, self.args, smoothing).stacked()

    def derivatives(self, x: Array, weights: Array, smoothing: Array) -> Derivatives:
        return self.functions.derivatives(x, self.args, weights, smoothing, self.space)
