"""The values and derivatives of a model from a file, each from a tape."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxeda.algebra.calculus import Calculus
from jaxeda.algebra.graph import FIRST_VARIABLE, MOST_TERMS, ONE, SMOOTHING, Graph, Sum, TooManyTerms
from jaxeda.algebra.primitives import JUMPING
from jaxeda.algebra.tape import Tape
from jaxeda.arrays import entries
from jaxeda.model.model import Derivatives, Values
from jaxeda.model.space import Space


class TapeFunctions:
    """The `Functions` of a graph. `order` gives the file's number of each entry of a flat point."""

    relaxable = True
    calls_host = False

    def __init__(
        self,
        graph: Graph,
        order: NDArray[np.intp],
        objective: Sum,
        inequalities: list[tuple[str, Sum]],
        equalities: list[tuple[str, Sum]],
    ) -> None:
        self.inequality_names, self.equality_names = ([name for name, _ in rows] for rows in (inequalities, equalities))
        self._graph, self._order = graph, order
        self._rows = [objective, *(row for _, row in inequalities + equalities)]
        self._inputs = [ONE, SMOOTHING, *(FIRST_VARIABLE + order).tolist()]
        self.may_jump = any(node[0] in JUMPING for node in graph.nodes)
        self._calculus = Calculus(graph)
        self._gradients = [self._calculus.gradient(row) for row in self._rows]
        graph.allow(math.inf)  # The limit has been kept, and tapes add only a fixed share to it.
        self._of_values = Tape(graph, self._inputs, self._rows)
        self.width = self._of_values.slots

    def values(self, x: Array, args: Any, smoothing: Array | None = None) -> Values:
        inputs = jnp.concatenate([jnp.array([1, 0 if smoothing is None else smoothing], x.dtype), x])
        rows = self._of_values.run(inputs, self._of_values.outputs)
        first_equality = 1 + len(self.inequality_names)
        return Values(rows[0], [rows[1:first_equality]], [rows[first_equality:]])

    def derivatives(self, x: Array, args: Any, weights: Array, smoothing: Array, space: Space) -> Derivatives:
        tape, picks = self._of_derivatives
        values = tape.run(jnp.concatenate([jnp.array([1, smoothing], x.dtype), x, weights]))
        return Derivatives(*(entries(values, slots) for slots in picks))

    @functools.cached_property
    def _of_derivatives(self) -> tuple[Tape, list[Any]]:
        """The tape, and the slot of each entry of the rows, the Jacobian and the Hessian."""
        graph, n = self._graph, self._graph.variables
        weights = [graph.input() for _ in self._rows]
        outputs: list[Sum] = [{}, *self._rows]
        jacobian, hessian = np.zeros((len(self._rows), n), int), np.zeros((n, n), int)
        for i, gradient in enumerate(self._gradients):
            for j, slope in gradient.items():
                jacobian[i, j] = len(outputs)
                outputs.append(slope)
        for (j, k), curvature in self._hessian(weights).items():
            hessian[j, k] = hessian[k, j] = len(outputs)
            outputs.append(curvature)
        tape = Tape(graph, self._inputs + weights, outputs)
        places = [1 + np.arange(len(self._rows)), jacobian[:, self._order], hessian[np.ix_(self._order, self._order)]]
        return tape, [tape.outputs[index] for index in places]

    def _hessian(self, weights: list[int]) -> dict[tuple[int, int], Sum]:
        """Its upper triangle. Rows past the limit on terms count as flat, which only slows the local solves."""
        graph = self._graph
        graph.allow(MOST_TERMS)
        terms: dict[tuple[int, int], list[Sum]] = {}
        for weight, gradient in sorted(zip(weights, self._gradients, strict=True), key=lambda row: len(row[1])):
            try:
                of_row = {
                    (j, k): graph.multiply({weight: 1.0}, curvature)
                    for j, slope in gradient.items()
                    for k, curvature in self._calculus.gradient(slope).items()
                    if j <= k
                }
            except TooManyTerms:
                break
            for entry, term in of_row.items():
                terms.setdefault(entry, []).append(term)
        graph.allow(math.inf)
        return {entry: graph.add(*parts) for entry, parts in terms.items()}
