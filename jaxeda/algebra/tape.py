"""Evaluate a graph with one short loop, whose compile time does not grow with the graph's size or depth.

The graph becomes data: a list of blocks, each of which applies one kind of operation to many nodes at once. All values
live in one (slots, points) array, so that a block is a few gathers of whole rows.
"""

import collections
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda.algebra.graph import ONE, Graph, Sum
from jaxeda.algebra.primitives import PRIMITIVES
from jaxeda.arrays import entries

_TERMS = 4  # A "products" operation is a weighted sum of this many products of two values.
_BLOCK_COST = 24  # What starting a block costs, in operations.


class _Operation(NamedTuple):
    kind: str
    operands: Sequence[int]
    weights: Sequence[float]
    level: int


class Tape:
    """Computes `outputs` from the graph's `inputs`, of which the first must be ONE."""

    def __init__(self, graph: Graph, inputs: list[int], outputs: list[Sum]) -> None:
        operations, results = _operations(graph, inputs, outputs)
        groups = collections.defaultdict(list)
        for number, operation in enumerate(operations[len(inputs) :], len(inputs)):
            groups[operation.level, operation.kind].append(number)
        self._arity = {operation.kind: len(operation.operands) for operation in operations[len(inputs) :]}
        self._widths = {
            kind: _width([len(group) for (_, of), group in groups.items() if of == kind]) for kind in self._arity
        }
        blocks = [
            (kind, group[first : first + self._widths[kind]])
            for (_, kind), group in sorted(groups.items())
            for first in range(0, len(group), self._widths[kind])
        ]
        slot = np.argsort([*range(len(inputs)), *(number for _, block in blocks for number in block)])
        widest = max(self._widths.values(), default=1)
        operands = np.zeros((len(blocks), 2 * _TERMS, widest), np.int32)
        weights = np.zeros((len(blocks), _TERMS, widest))
        for b, (_, block) in enumerate(blocks):
            for i, number in enumerate(block):
                operation = operations[number]
                operands[b, : len(operation.operands), i] = slot[list(operation.operands)]
                weights[b, : len(operation.weights), i] = operation.weights
        kinds = np.array([list(self._widths).index(kind) for kind, _ in blocks], np.int32)
        self._blocks = kinds, np.array([slot[block[0]] for _, block in blocks], np.int32), operands, weights
        self.slots = len(operations) + widest
        self.outputs = slot[results].astype(np.int32)

    def run(self, inputs: Array, picks: Any = ...) -> Array:
        """The values in slots `picks`, or in all, at one point."""

        # vmap would put its axis first. Folding it into the last axis keeps each slot's points side by side.
        @jax.custom_batching.custom_vmap
        def at_points(inputs: Array) -> Array:
            return entries(self._values(inputs), picks)

        @at_points.def_vmap
        def _(size: int, batched: Any, inputs: Array) -> tuple[Array, bool]:
            folded = at_points(jnp.moveaxis(inputs, 0, 1).reshape(inputs.shape[1], -1))
            return jnp.moveaxis(folded.reshape(len(folded), size, -1), 1, 0), True

        return at_points(inputs[:, None])[:, 0]

    def _values(self, inputs: Array) -> Array:
        values = jnp.pad(inputs, ((0, self.slots - len(inputs)), (0, 0)))
        if not self._widths:
            return values
        branches = [functools.partial(self._block, kind) for kind in self._widths]

        def one_block(values: Array, block: Any) -> tuple[Array, None]:
            kind, first, operands, weights = block
            # A block that is not full writes past its end, into slots that later blocks fill.
            computed = lax.switch(kind, branches, values, operands, weights)
            return lax.dynamic_update_slice_in_dim(values, computed, first, 0, allow_negative_indices=False), None

        return lax.scan(one_block, values, self._blocks)[0]

    def _block(self, kind: str, values: Array, operands: Array, weights: Array) -> Array:
        width = self._widths[kind]
        read = [entries(values, operands[k, :width]) for k in range(self._arity[kind])]
        if kind == "products":
            computed = sum(weights[k, :width, None] * read[2 * k] * read[2 * k + 1] for k in range(_TERMS))
        else:
            computed = PRIMITIVES[kind](jnp, *read)
        return jnp.pad(jnp.asarray(computed, values.dtype), ((0, operands.shape[1] - width), (0, 0)))


def _width(counts: list[int]) -> int:
    """The width of block that does groups of these sizes most cheaply."""
    widths = [size << shift for shift in range(13) for size in (2, 3)]
    return min(widths, key=lambda width: sum(math.ceil(count / width) for count in counts) * (width + _BLOCK_COST))


def _operations(graph: Graph, inputs: list[int], outputs: list[Sum]) -> tuple[list[_Operation], list[int]]:
    """The operations that `outputs` need, operands first, and which of them the outputs are."""
    operations = [_Operation("input", (), (), 0)] * len(inputs)
    made = {number: i for i, number in enumerate(inputs)}

    def emit(kind: str, operands: list[int], weights: Sequence[float] = ()) -> int:
        operations.append(_Operation(kind, operands, weights, 1 + max(operations[i].level for i in operands)))
        return len(operations) - 1

    def products(terms: list[tuple[float, int, int]]) -> int:
        while len(terms) > _TERMS:
            terms = [(1.0, products(terms[first : first + _TERMS]), ONE) for first in range(0, len(terms), _TERMS)]
        terms = terms + [(0.0, ONE, ONE)] * (_TERMS - len(terms))
        return emit("products", [i for _, *pair in terms for i in pair], [weight for weight, _, _ in terms])

    def factors(number: int) -> Sequence[int]:
        """A product inside a sum needs no operation of its own."""
        return graph.operands(number) if graph.nodes[number][0] == "multiply" else (number, ONE)

    def reads(number: int) -> Sequence[int]:
        parts = graph.operands(number)
        return [factor for part in parts for factor in factors(part)] if graph.nodes[number][0] == "sum" else parts

    numbers = [graph.node(output) for output in outputs]
    for number in graph.needed_by(numbers, made, reads):
        kind, *parts = graph.nodes[number]
        if kind in ("sum", "multiply"):
            terms: list[Any] = [
                (weight, *factors(part)) for part, weight in (parts if kind == "sum" else [(number, 1.0)])
            ]
            made[number] = products([(weight, made[a], made[b]) for weight, a, b in terms])
        else:
            made[number] = emit(kind, [made[part] for part in parts])
    return operations, [made[number] for number in numbers]
