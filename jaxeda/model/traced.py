"""A model written in `jax.numpy`, traced once and replayed from its jaxpr."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxeda.model import differentiation, smoothing
from jaxeda.model.encoding import Encoding
from jaxeda.model.model import Derivatives, Values
from jaxeda.model.outputs import call, constraint_pieces, scalar_objective
from jaxeda.model.space import Space
from jaxeda.model.variables import Categorical

Function = Callable[..., Any]


class TracedFunctions:
    """The `Functions` of a user's objective and constraints, for `args` of one shape."""

    def __init__(
        self, encoding: Encoding, objective: Function, constraints: dict[str, Function | None], sign: float, args: Any
    ) -> None:
        names: dict[str, list[str]] = {}

        def flat(x: Array, args: Any) -> Values:
            v = encoding.unpack(x)
            value = sign * scalar_objective(call("objective", objective, v, args))
            pieces = {}
            for role, function in constraints.items():
                returned = [] if function is None else call(role, function, v, args)
                pieces[role], names[role] = constraint_pieces(role, returned)
            return Values(value, **pieces)

        self._inputs = (jax.ShapeDtypeStruct((encoding.size,), jnp.result_type(float)), args)
        self._jaxpr, shapes = jax.make_jaxpr(flat, return_shape=True)(*self._inputs)
        self._structure = jax.tree.structure(shapes)
        self.inequality_names, self.equality_names = names["inequalities"], names["equalities"]
        equations = list(smoothing.equations(self._jaxpr.jaxpr))
        sizes = [math.prod(getattr(out.aval, "shape", ())) for eqn in equations for out in eqn.outvars]
        self.width = encoding.size + 4 * max(sizes, default=1)
        self._exact = jaxpr_as_fun(self._jaxpr)
        self.calls_host = any("callback" in eqn.primitive.name for eqn in equations)
        self.may_jump = self.calls_host or any(map(_may_jump, equations))
        if self.calls_host:  # A callback need not have a batching rule.
            self._exact = jax.custom_batching.sequential_vmap(self._exact)
        if jnp.result_type(float) == np.float64:
            warn_if_rounded("the model uses a constant", self._jaxpr.consts)
        _warn_if_labels_are_ignored(encoding, self._jaxpr.jaxpr)

    def values(self, x: Array, args: Any, smoothing_width: Array | None = None) -> Values:
        inputs = jax.tree.leaves((x, args))
        if smoothing_width is None or self.calls_host:
            return jax.tree.unflatten(self._structure, self._exact(*inputs))
        return jax.tree.unflatten(self._structure, smoothing.evaluate(self._jaxpr, inputs, smoothing_width))

    @functools.cached_property
    def _method(self) -> differentiation.Method:
        return differentiation.best_method(lambda x, args: self.values(x, args).stacked(), self._inputs)

    @property
    def relaxable(self) -> bool:
        return self._method is not differentiation.by_differences

    def derivatives(self, x: Array, args: Any, weights: Array, smoothing_width: Array, space: Space) -> Derivatives:
        return self._method(lambda point: self.values(point, args, smoothing_width).stacked(), x, weights, space)


def _may_jump(eqn: Any) -> bool:
    """Whether an equation rounds a float, or turns one into a truth value or a whole number."""
    takes, gives = ([jnp.issubdtype(var.aval.dtype, jnp.inexact) for var in part] for part in (eqn.invars, eqn.outvars))
    return any(takes) and (eqn.primitive.name in ("floor", "ceil", "round", "sign", "rem") or not any(gives))


def _warn_if_labels_are_ignored(encoding: Encoding, jaxpr: Any) -> None:
    """Python takes `v["metal"] == "tin"` to be False, with no error. All that shows is an index that nothing uses."""
    names = [name for name, variable in encoding.variables.items() if isinstance(variable, Categorical)]
    if not names:
        return
    used = set(map(id, jaxpr.outvars))
    for eqn in reversed(jaxpr.eqns):
        if not used.isdisjoint(map(id, eqn.outvars)):
            used.update(map(id, eqn.invars))
    # `Encoding.unpack` comes first in the trace, and converts each Categorical once.
    indices = (eqn.outvars[0] for eqn in jaxpr.eqns if eqn.primitive.name == "convert_element_type")
    for name, index in zip(names, indices, strict=False):
        if id(index) not in used and encoding.variables[name].size:
            warnings.warn(
                f"the Categorical {name!r} has no effect on the model. A model sees the index of its label, so write "
                f"v[{name!r}] == labels.index(label); comparing it with a string is always False.",
                stacklevel=2,
            )


def warn_if_rounded(what: str, arrays: list[Any]) -> None:
    """Warn about a JAX array that was made, and so rounded, while JAX was in float32."""
    for array in arrays:
        if isinstance(array, jax.core.Tracer) or getattr(array, "dtype", None) != np.float32:
            continue
        sample = np.asarray(array).ravel()[:1000]
        sample = sample[np.isfinite(sample)]
        rounded = sample[sample.astype(str).astype(np.float64) != sample]
        if rounded.size:
            warnings.warn(
                f"{what} in float32: {rounded[0]!s} is really {float(rounded[0])!r}. "
                "Make it with numpy.array, or call jnp.array inside the function, to keep float64.",
                stacklevel=2,
            )
            return
