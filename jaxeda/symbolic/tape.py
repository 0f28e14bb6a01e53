"""Evaluate a graph at many points, a block of like operations at a time.

All values live in one (slots, points) array, so that a block is a few gathers of whole rows. In NumPy each block is a
few calls. In JAX the blocks are data for one short loop, whose compile time does not grow with the graph.
"""

import collections
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda.core.arrays import by_platform, entries, xp
from jaxeda.symbolic.graph import ONE, Graph, Sum
from jaxeda.symbolic.primitives import PRIMITIVES

_TERMS = 4  # A "products" operation is a weighted sum of up to this many products of two values.
_BLOCK_COST = 24  # What starting a block costs, in operations.
_MOST_NUMBERS = 2**21  # NumPy takes as many points at a time as keep its values within this.


class _Operation(NamedTuple):
    kind: str
    operands: Sequence[int]
    weights: Sequence[float]
    level: int


class _Block(NamedTuple):
    """Operations of one kind, whose results go to the slots from `first` on. The arrays have a column for each."""

    kind: str
    first: int
    operands: Any
    weights: Any


class Tape:
    """Computes `outputs` from the graph's `inputs`, of which the first must be ONE."""

    def __init__(self, graph: Graph, inputs: list[int], outputs: list[Sum]) -> None:
        operations, results = _operations(graph, inputs, outputs)
        groups = collections.defaultdict(list)
        for number, operation in enumerate(operations[len(inputs) :], len(inputs)):
            groups[operation.level, operation.kind].append(number)
        ordered = [group for _, group in sorted(groups.items())]
        slot = np.argsort([*range(len(inputs)), *itertools.chain.from_iterable(ordered)])
        self._blocks = [
            _block([operations[number] for number in group], int(slot[group[0]]), slot) for group in ordered
        ]
        self.slots, self.outputs = len(operations), slot[results]

    def run(self, inputs: Array, picks: Any = ...) -> Array:
        """The values in slots `picks`, or in all, from (inputs, points)."""
        if xp.is_numpy:
            room = max(_MOST_NUMBERS // self.slots, 1)
            parts = [self._in_numpy(inputs[:, at : at + room])[picks] for at in range(0, inputs.shape[1], room)]
            return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)  # type: ignore[return-value]

        # vmap would put its axis first. Folding it into the last axis keeps each slot's points side by side.
        @jax.custom_batching.custom_vmap
        def at_points(inputs: Array) -> Array:
            return entries(self._in_jax(inputs), picks)

        @at_points.def_vmap
        def _(size: int, batched: Any, inputs: Array) -> tuple[Array, bool]:
            folded = at_points(jnp.moveaxis(inputs, 0, 1).reshape(inputs.shape[1], -1))
            return jnp.moveaxis(folded.reshape(len(folded), size, -1), 1, 0), True

        return at_points(inputs)

    def _in_numpy(self, inputs: Any) -> Any:
        values = np.empty((self.slots, inputs.shape[1]))
        values[: len(inputs)] = inputs
        for kind, first, operands, weights in self._blocks:
            read, results = values.take(operands, 0), values[first : first + operands.shape[1]]
            if kind == "products":
                terms = read[::2] * read[1::2]
                terms *= weights
                np.add.reduce(terms, out=results)
            else:
                results[:] = PRIMITIVES[kind](xp, *read)
        return values

    def _in_jax(self, inputs: Array) -> Array:
        if not self._blocks:
            return inputs
        shapes, (*indices, weights) = self._table
        table = (*indices, weights.astype(inputs.dtype))  # A copy, as JAX remembers what an array first became.
        widest = max(width for _, width in shapes.values())

        def computed(kind: str, values: Array, operands: Array, weights: Array) -> Array:
            arity, width = shapes[kind]
            read = [entries(values, operands[k, :width]) for k in range(arity)]
            if kind == "products":
                results = sum(weights[k, :width, None] * read[2 * k] * read[2 * k + 1] for k in range(arity // 2))
            else:
                results = PRIMITIVES[kind](jnp, *read)
            return jnp.pad(jnp.asarray(results, values.dtype), ((0, widest - width), (0, 0)))

        def one_block(values: Array, block: Any) -> tuple[Array, None]:
            kind, first, *rest = block
            # A block that is not full writes past its end, into slots that later blocks fill.
            kinds = [functools.partial(computed, name) for name in shapes]
            results = by_platform(
                lambda: lax.switch(kind, kinds, values, *rest),
                lambda: lax.select_n(kind, *(of_a_kind(values, *rest) for of_a_kind in kinds)),
            )
            return lax.dynamic_update_slice_in_dim(values, results, first, 0, allow_negative_indices=False), None

        return lax.scan(one_block, jnp.pad(inputs, ((0, self.slots + widest - len(inputs)), (0, 0))), table)[0]

    @functools.cached_property
    def _table(self) -> tuple[dict[str, tuple[int, int]], tuple[Any, ...]]:
        """Each kind's operands and width, and the blocks cut and padded to those. The widest is the best width for
        all kinds together, so that one wide block cannot blow up many narrow ones."""
        widest, shapes = _width([block.operands.shape[1] for block in self._blocks]), {}
        for kind in dict.fromkeys(block.kind for block in self._blocks):
            arities, counts = zip(*(block.operands.shape for block in self._blocks if block.kind == kind), strict=True)
            shapes[kind] = max(arities), min(_width(list(counts)), widest)
        cuts = [
            (block, at) for block in self._blocks for at in range(0, block.operands.shape[1], shapes[block.kind][1])
        ]
        operands, weights = np.zeros((len(cuts), 2 * _TERMS, widest), np.int32), np.zeros((len(cuts), _TERMS, widest))
        for i, (block, at) in enumerate(cuts):
            for table, whole in ((operands, block.operands), (weights, block.weights[..., 0])):
                part = whole[:, at : at + shapes[block.kind][1]]
                table[i, : len(part), : part.shape[1]] = part
        kinds = np.array([list(shapes).index(block.kind) for block, _ in cuts], np.int32)
        return shapes, (kinds, np.array([block.first + at for block, at in cuts], np.int32), operands, weights)


def _block(operations: list[_Operation], first: int, slot: Any) -> _Block:
    """A sum with fewer products than the others is filled up with 0 × 1 × 1."""
    operands, weights = (
        np.array(list(itertools.zip_longest(*columns, fillvalue=0))).reshape(-1, len(operations))
        for columns in zip(*(operation[1:3] for operation in operations), strict=True)
    )
    return _Block(operations[0].kind, first, slot[operands], weights[..., None].astype(float))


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
        terms = terms or [(0.0, ONE, ONE)]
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
