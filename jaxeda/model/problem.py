"""`Problem`: variables, an objective and constraints."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxeda.errors import InputError, non_negative
from jaxeda.model.encoding import Encoding
from jaxeda.model.model import Functions, LinearRows, Model
from jaxeda.model.precision import float64, for_callbacks
from jaxeda.model.space import space_of
from jaxeda.model.traced import Function, TracedFunctions, warn_if_rounded
from jaxeda.model.variables import Floats, Variable
from jaxeda.model.verdict import Constraints


@dataclass(frozen=True)
class Evaluation:
    """What a model says of one point. `broken` gives the breach of each constraint that is beyond its tolerance."""

    objective: float
    violation: float
    feasible: bool
    broken: dict[str, float]


class Problem:
    """Minimise (or maximise) `objective` subject to `inequalities` <= 0 and `equalities` == 0.

    Each function is written in `jax.numpy` and called as `f(v)`, or as `f(v, args)` when `args` is given; `v` maps
    the names in `variables` to arrays. A constraint function returns a scalar, an array, or a list or dict of them,
    and a dict's keys name the constraints in reports. A point is feasible when each constraint is within its
    tolerance, unscaled. `name` and `best_known` are for reports; no algorithm sees them.

    >>> import jaxeda
    >>> problem = jaxeda.Problem({"x": jaxeda.Real(-3, 3)}, lambda v: v["x"] ** 2, lambda v: {"floor": 1 - v["x"]})
    >>> problem.evaluate({"x": 0.5}).broken
    {'floor': 0.5}
    """

    def __init__(
        self,
        variables: Mapping[str, Variable],
        objective: Function,
        inequalities: Function | None = None,
        equalities: Function | None = None,
        *,
        maximize: bool = False,
        inequality_tolerance: float = 1e-6,
        equality_tolerance: float = 1e-6,
        name: str | None = None,
        best_known: float | None = None,
    ) -> None:
        self._encoding = Encoding(variables)
        self._space = space_of(self._encoding.in_flat_order())
        self._linear: LinearRows | None = None
        self._start: Floats | None = None  # The x0 that comes with a model from a file.
        self._traces: dict[Any, tuple[Functions, Callable[..., Array]]] = {}
        for role, function in {"objective": objective, "inequalities": inequalities, "equalities": equalities}.items():
            if not callable(function) and (function is not None or role == "objective"):
                raise InputError(
                    f"{role} must be one function of v, not {type(function).__name__}; "
                    "for several constraints, return a list or dict from it"
                )
        self.variables = self._encoding.variables
        self.objective, self.inequalities, self.equalities = objective, inequalities, equalities
        self.maximize = bool(maximize)
        self.inequality_tolerance = non_negative("inequality_tolerance", inequality_tolerance)
        self.equality_tolerance = non_negative("equality_tolerance", equality_tolerance)
        self.name = name
        self.best_known = None if best_known is None else float(best_known)

    def evaluate(self, x: Mapping[str, Any], args: Any = None) -> Evaluation:
        """Evaluate a point, given by name as in `Result.x`, in float64.

        A value outside its bounds, or not one of a discrete variable's values, makes the point infeasible.
        """
        flat = self._encoding.encode(x, "x")
        if missing := [name for name in self.variables if name not in x]:
            raise InputError(f"x has no value for {', '.join(map(repr, missing))}")
        with float64():
            model = self._model(as_arrays(args))
            rows = self._rows(flat, model)
        objective, violation = self._verdict(rows, model)
        feasible = bool(violation == 0) and not self._encoding.disallowed(flat)
        return Evaluation(float(objective), float(violation), feasible, self._broken(rows, model))

    def decode(self, x: ArrayLike) -> dict[str, Any]:
        """The values by name of a flat point such as `state.best.x`. Leading axes are kept."""
        flat = np.asarray(x, dtype=np.float64)
        if flat.shape[-1:] != (self._encoding.size,):
            raise InputError(f"a flat point of this problem has {self._encoding.size} entries, not shape {flat.shape}")
        return self._encoding.decode(flat)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("variables", "objective", "inequalities", "equalities", "maximize") and name in self.__dict__:
            raise AttributeError(f"a Problem's {name} is compiled in and cannot change; make a new Problem")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"Problem({self.name or 'unnamed'}, {self._encoding.size} variables)"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_traces": {}}  # Compiled programs stay behind when Dask ships a problem.

    @property
    def _sign(self) -> float:
        return -1.0 if self.maximize else 1.0

    def _trace(self, shapes: Any) -> Functions:
        constraints = {"inequalities": self.inequalities, "equalities": self.equalities}
        return TracedFunctions(self._encoding, self.objective, constraints, self._sign, shapes)

    def _traced(self, args: Any) -> tuple[Functions, Callable[..., Array]]:
        """The model's functions for `args` of this shape, and the program that gives all rows at one point."""
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)), args)
        leaves, structure = jax.tree.flatten(shapes)
        key = (jnp.result_type(float), structure, *leaves)
        if key not in self._traces:
            functions = self._trace(shapes)
            self._traces[key] = functions, jax.jit(lambda x, args: functions.values(x, args).stacked())
        return self._traces[key]

    def _model(self, args: Any = None) -> Model:
        """The flat form, in the caller's precision."""
        functions, _ = self._traced(args)
        return Model(self._space, self.inequality_tolerance, self.equality_tolerance, args, self._linear, functions)

    def _rows(self, x: Floats, model: Model) -> Floats:
        """The rows at each point in `x`, all from one program, so that a point's values never depend on its company."""
        _, program = self._traced(model.args)
        with for_callbacks(model.functions.calls_host):
            rows = np.array([program(point, model.args) for point in x.reshape(-1, x.shape[-1])])
        return rows.reshape(*x.shape[:-1], -1)

    def _verdict(self, rows: Floats, model: Model) -> tuple[Floats, Floats]:
        """The objective, in the user's sense, and the violation."""
        violation = _constraints(model).violation(rows[..., 1:])
        return self._sign * rows[..., 0] + 0.0, np.where(np.isfinite(rows).all(axis=-1), violation, np.inf)

    def _broken(self, rows: Floats, model: Model) -> dict[str, float]:
        return _constraints(model).broken(rows[1:])

    def _flat_start(self, x0: Mapping[str, Any] | None) -> Floats:
        """`x0` as a flat vector, with NaN where it gives no value."""
        if x0 is None and self._start is not None:
            return self._start
        flat = self._encoding.encode({} if x0 is None else x0, "x0")
        if bad := self._encoding.disallowed(flat):
            assert x0 is not None
            raise InputError(f"x0[{bad[0]!r}] = {x0[bad[0]]!r} is not a value of {self.variables[bad[0]]!r}")
        return flat


def _constraints(model: Model) -> Constraints:
    names = model.functions.inequality_names, model.functions.equality_names
    return Constraints(*names, model.inequality_tolerance, model.equality_tolerance)


def as_arrays(args: Any) -> Any:
    """A user's `args` with NumPy leaves, floats among them in float64."""

    def convert(path: Any, leaf: Any) -> Any:
        array = np.asarray(leaf)
        if array.dtype.kind not in "biufc":
            raise InputError(f"args{jax.tree_util.keystr(path)} must be numbers or an array, not {leaf!r}")
        return array.astype(np.float64, copy=False) if array.dtype.kind == "f" else array

    warn_if_rounded("args holds an array", [leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.Array)])
    return jax.tree_util.tree_map_with_path(convert, args)
