"""`FlatProblem`: all that the rest of jaxeda knows of a `Problem`. `flat_of` in problem.py gives it."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeda import platforms
from jaxeda.arrays import on_host
from jaxeda.errors import InputError
from jaxeda.model.arguments import Arguments, split
from jaxeda.model.encoding import Encoding
from jaxeda.model.feasibility import Constraints
from jaxeda.model.model import Data, Functions, Model
from jaxeda.model.pointwise import ExactRows
from jaxeda.model.space import space_of
from jaxeda.model.traced import Function, TracedFunctions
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

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_traces": {}}  # A jaxpr cannot be pickled, as Dask would need.

    def model(self, args: Arguments | None = None) -> Model:
        """In the caller's precision. The functions are traced once for each form of `args`."""
        args = split(None) if args is None else args
        # JAX remembers by its identity what an array became, and the last caller may have had another precision.
        space = jax.tree.map(lambda array: array.view(), self.space)
        if self.functions is not None:
            if args.form.leaves:
                raise InputError("a model from an .nl file takes no args")
            return Model(space, **self.tolerances, data=Data((), []), linear=None, functions=self.functions)
        with platforms.on_the_cpu():  # Tracing works out the constants.
            traced = self._traced(args)
        data = Data(traced.constants, args.arrays)
        return Model(space, **self.tolerances, data=data, linear=None, functions=traced)

    def _traced(self, args: Arguments) -> TracedFunctions:
        trace = functools.partial(TracedFunctions, self.encoding, self._user_functions, self.sign, args)
        if args.form.may_change:
            return trace()
        key = (jnp.result_type(float), args.form, *((np.shape(array), jnp.result_type(array)) for array in args.arrays))
        if key not in self._traces:
            self._traces[key] = trace()
        return self._traces[key]

    def start_from(self, x0: Mapping[str, Any] | None) -> Floats:
        """`x0` as a flat vector, with NaN where it gives no value."""
        if x0 is None and self.start is not None:
            return self.start
        flat = self.encoding.encode({} if x0 is None else x0, "x0")
        if bad := self.encoding.disallowed(flat):
            assert x0 is not None
            raise InputError(f"x0[{bad[0]!r}] = {x0[bad[0]]!r} is not a value of {self.encoding.variables[bad[0]]!r}")
        return flat

    def verdict(self, rows: Floats, model: Model) -> tuple[Floats, Floats]:
        """The objective, in the user's sense, and the violation. Here rows are on the last axis."""
        violation = constraints_of(model).violation(rows[..., 1:])
        defined = np.isfinite(rows[..., 0]) & np.isfinite(violation)
        return self.sign * rows[..., 0] + 0.0, np.where(defined, violation, np.inf)


def constraints_of(model: Model) -> Constraints:
    names = model.functions.inequality_names, model.functions.equality_names
    return Constraints(*names, model.inequality_tolerance, model.equality_tolerance)


def evaluator(functions: Functions) -> Callable[..., Floats]:
    """The user's own functions, from (points, variables) to (points, rows). Every reported value comes from here."""
    if not isinstance(functions, TracedFunctions):
        return functools.partial(_in_numpy, functions)
    pointwise = ExactRows(functions)
    return lambda data, x, *own: pointwise(data, x, *own)[0]


def _in_numpy(functions: Functions, data: Data, x: Any) -> Any:
    with on_host():
        return functions.rows(x.T, data, None).T
