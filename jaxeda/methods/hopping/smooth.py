"""A model as SciPy's local solves see it: smooth rows from compiled programs, whose cost is counted."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeda.core import platforms
from jaxeda.model.epigraph import Epigraph, epigraph_of
from jaxeda.model.model import Data, Functions, Model
from jaxeda.model.traced import TracedFunctions
from jaxeda.model.variables import Floats
from jaxeda.nlp.elastic import EDGE, NARROW
from jaxeda.nlp.first_order import GRADIENT_COST
from jaxeda.run.rivals import Limits

MOST_ENTRIES = 2e6  # Of a Jacobian.


class Over(Exception):
    """It ends SciPy's loop, when the time or the evaluations have run out."""


def _rows(functions: Functions, epigraph: Epigraph | None, data: Data, z: Any) -> Any:
    return jnp.concatenate(epigraph.rows(data, z[:-1], z[-1])) if epigraph else functions.rows_at(data, z)


def _merit(functions: Functions, epigraph: Epigraph | None, data: Data, z: Any, terms: Any) -> Any:
    """An augmented Lagrangian, and its gradient. `terms` has each row's penalty, shift and least force."""

    def value(z: Any) -> Any:
        rows = _rows(functions, epigraph, data, z)
        return rows[0] + terms[0] @ jnp.where(terms[0] > 0, jnp.maximum(rows[1:] + terms[1], terms[2]), 0) ** 2 / 2

    return jnp.append(*jax.value_and_grad(value)(z))


def _jacobian(functions: Functions, epigraph: Epigraph | None, data: Data, z: Any) -> Any:
    if epigraph is None:  # Then no tangent passes through the objective.
        return jax.jacfwd(functools.partial(functions.constraints_at, data))(z)
    return jax.jacfwd(lambda z: _rows(functions, epigraph, data, z)[1:])(z)


class Smooth:
    """With an epigraph, its level is the last variable, and its inequalities are the last rows.

    `bands` are the parts of the rows' tolerances that are wide enough to use.
    """

    def __init__(self, model: Model, program: Callable[..., Callable[..., list[Any]]], x: Floats) -> None:
        assert isinstance(model.functions, TracedFunctions)
        self._functions, self._data = model.functions, jax.device_put(model.data, platforms.host())
        self._program, self._made, space = program, dict[Any, Any](), model.space
        self.each = 1e-10 * model.functions.arithmetic + 5e-10 * model.functions.width  # The work of an evaluation.
        self.begin(Limits(2**60, lambda: False))
        epigraph, rows = epigraph_of(model.functions.flat_jaxpr), model.inequalities + model.equalities
        self._epigraph = epigraph if epigraph and space.size * epigraph.terms <= MOST_ENTRIES else None
        if self._epigraph and self._sign * self.merit(self.lifted(x), np.zeros((3, rows + epigraph.terms)))[1][-1] < 0:  # type: ignore[union-attr]
            self._epigraph = None  # The objective gains as the extreme moves out.
        extra, terms = (1, self._epigraph.terms) if self._epigraph else (0, 0)
        self.lower, self.upper = np.append(space.lower, [-np.inf] * extra), np.append(space.upper, [np.inf] * extra)
        self._spans, tolerances = (
            np.where(space.high > space.low, space.high - space.low, 1),
            model.constraint_tolerances(),
        )
        self.bands = np.append(EDGE * tolerances * (tolerances > NARROW), np.zeros(terms))
        self.is_equality = np.repeat([False, True, False], [model.inequalities, model.equalities, terms])

    @property
    def _sign(self) -> int:
        return 1 if self._epigraph and self._epigraph.extreme.name == "reduce_max" else -1

    def begin(self, limits: Limits) -> None:
        self._limits, self._calls, self.work, self.evaluations = limits, 0, 5e-4, 0

    def charge(self, evaluations: int, work: float) -> None:
        self._calls += 1
        if self.evaluations + evaluations > self._limits.evaluations or (
            self._calls % 8 == 0 and self._limits.is_stopped()
        ):
            raise Over
        self.evaluations, self.work = self.evaluations + evaluations, self.work + work

    def _call(self, function: Callable[..., Any], *given: Floats) -> Floats:
        if (key := (function.__name__, self._epigraph is not None)) not in self._made:
            bound = functools.partial(function, self._functions, self._epigraph)
            self._made[key] = self._program(bound, key, (self._data, *given))
        return np.asarray(self._made[key](self._data, *given)[0])

    def lifted(self, x: Floats) -> Floats:
        if self._epigraph is None:
            return x
        return np.append(x, self._sign * self.rows(np.append(x, 0))[-self._epigraph.terms :].max())

    def rows(self, z: Floats) -> Floats:
        self.charge(1, 3e-5 + self.each)
        return np.nan_to_num(self._call(_rows, z), nan=1e100, posinf=1e100, neginf=-1e100)

    def merit(self, z: Floats, terms: Floats) -> tuple[float, Floats]:
        self.charge(GRADIENT_COST, 5e-5 + 2e-7 * len(z) + GRADIENT_COST * self.each)
        both = self._call(_merit, z, terms)
        return (both[0], np.where(np.isfinite(both[1:]), both[1:], 0)) if np.isfinite(both[0]) else (1e100, 0 * z)

    def gradient(self, z: Floats) -> Floats:
        return self.merit(z, np.zeros((3, len(self.bands))))[1]

    def jacobian(self, z: Floats) -> Floats:
        self.charge(len(z), 3e-5 + 3e-9 * len(z) * len(self.bands))
        return np.nan_to_num(self._call(_jacobian, z), posinf=0, neginf=0)

    def units(self, z: Floats) -> tuple[Floats, Floats, float]:
        """A long move in each variable, and what such moves do to each row and to the objective."""
        moves, jacobian = self._spans, self.jacobian(z) if len(self.bands) else np.zeros((0, len(z)))
        if self._epigraph:
            moves = np.append(
                moves, np.median(np.linalg.norm(jacobian[-self._epigraph.terms :, :-1] * moves, axis=1)) or 1
            )
        lengths = np.linalg.norm(jacobian * moves, axis=1)
        return moves, np.where(lengths > 0, lengths, 1), float(np.linalg.norm(self.gradient(z) * moves)) or 1.0
