"""`FlatProblem`: all that the rest of jaxeda knows of a `Problem`. `flat_of` in problem.py gives it."""

import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeda.core import platforms
from jaxeda.core.arrays import on_host
from jaxeda.errors import InputError
from jaxeda.model.arguments import Arguments, split
from jaxeda.model.digests import digests_of
from jaxeda.model.encoding import Encoding
from jaxeda.model.feasibility import Constraints
from jaxeda.model.model import Data, Functions, Model
from jaxeda.model.pointwise import ExactRows
from jaxeda.model.source import digest_of
from jaxeda.model.space import space_of
from jaxeda.model.traced import TracedFunctions
from jaxeda.model.tracing import Function, Source
from jaxeda.model.variables import Floats


class FlatProblem:
    """The variables as one vector, and the objective minimised: `sign` is -1 if the user's is maximised.

    A model from a file sets `functions` and `start`, and may narrow `space`.
    """

    def __init__(self, encoding: Encoding, user_functions: dict[str, Function | None], maximize: bool) -> None:
        self.encoding, self.sign = encoding, -1.0 if maximize else 1.0
        self.space = self.declared_space = space_of(encoding.in_flat_order())
        self.tolerances: dict[str, Any] = {"inequality_tolerance": 0.0, "equality_tolerance": 0.0}
        self.functions: Functions | None = None
        self.start: Floats | None = None
        self._user_functions = user_functions
        self._traces: dict[Any, TracedFunctions] = {}
        self._earlier: dict[Any, tuple[Any, TracedFunctions]] = {}  # All copies share it.

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_traces": {}, "_earlier": {}}  # A jaxpr cannot be pickled, as Dask would need.

    def untraced(self) -> "FlatProblem":
        fresh = copy.copy(self)
        fresh._earlier = self._earlier
        return fresh

    def model(self, args: Arguments | None = None) -> Model:
        """In the caller's precision, and with no narrowing. This object traces once for each form of `args`."""
        args = split(None) if args is None else args
        # JAX remembers by its identity what an array became, and the last caller may have had another precision.
        space = jax.tree.map(lambda array: array.view(), self.space)
        tolerances = {name: float(tolerance) for name, tolerance in self.tolerances.items()}
        if self.functions is not None:
            if args.form.leaves:
                raise InputError("a model from an .nl file takes no args")
            return Model(space, **tolerances, data=Data((), []), linear=None, functions=self.functions)
        with platforms.on_the_cpu():  # Tracing works out the constants.
            traced = self._traced(args)
        data = Data(traced.constants, args.arrays)
        return Model(space, **tolerances, data=data, linear=None, functions=traced)

    def _traced(self, args: Arguments) -> TracedFunctions:
        shapes = [jax.ShapeDtypeStruct(np.shape(array), jnp.result_type(array)) for array in args.arrays]
        form = jnp.result_type(float), args.form.structure, *shapes
        if (key := (form, *map(id, args.form.statics))) not in self._traces:
            traced = TracedFunctions(Source(self.encoding, self._user_functions, self.sign, args.form, shapes))
            self._traces[key] = traced if traced.is_plain else self._unless_unchanged(traced, form, args)
        return self._traces[key]

    def _unless_unchanged(self, traced: TracedFunctions, form: Any, args: Arguments) -> TracedFunctions:
        """A model with callbacks or rules of its own is slow to differentiate and to compile. Its last trace serves
        again if both the new one and the Python behind it are the same."""
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(traced.constants)):
            return traced
        state = digests_of(traced, []).exact, digest_of([self._user_functions, args.form.statics])
        if self._earlier.get(form, [None])[0] != state:
            self._earlier[form] = state, traced
        return self._earlier[form][1]

    def start_from(self, x0: Mapping[str, Any] | None) -> Floats:
        """`x0` as a flat vector, with NaN where it gives no value."""
        if x0 is None and self.start is not None:
            return self.start
        flat = self.encoding.encode({} if x0 is None else x0, "x0")
        if bad := self.encoding.disallowed(flat):
            assert x0 is not None
            raise InputError(f"x0[{bad[0]!r}] = {x0[bad[0]]!r} is not a value of {self.encoding.variables[bad[0]]!r}")
        return flat

    def verdict(self, rows: Floats, model: Model, runs: Any = slice(None)) -> tuple[Floats, Floats]:
        """The objective, in the user's sense, and the violation. Here rows are on the last axis.

        In a batch they belong to these `runs`.
        """
        constraints = constraints_of(model)
        if np.ndim(constraints.narrowing) > 1:
            constraints = constraints._replace(narrowing=constraints.narrowing[runs])
        violation = constraints.violation(rows[..., 1:])
        defined = np.isfinite(rows[..., 0]) & np.isfinite(violation)
        return self.sign * rows[..., 0] + 0.0, np.where(defined, violation, np.inf)


def constraints_of(model: Model) -> Constraints:
    names = model.functions.inequality_names, model.functions.equality_names
    return Constraints(*names, model.inequality_tolerance, model.equality_tolerance, model.narrowing)


def evaluator(functions: Functions) -> Callable[..., Floats]:
    """The user's own functions, from (points, variables) to (points, rows). Every reported value comes from here."""
    if not isinstance(functions, TracedFunctions):
        return functools.partial(_in_numpy, functions)
    pointwise = ExactRows(functions)
    return lambda data, x, *own: pointwise(data, x, *own)[0]


def _in_numpy(functions: Functions, data: Data, x: Any) -> Any:
    with on_host():
        return functions.rows(x.T, data, None).T
