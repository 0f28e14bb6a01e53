"""A model for a search that runs in NumPy.

Points are scored by the user's own functions, in one small program. The local solves use a tape of the model's graph
where that is complete and small, which compiles nothing, and otherwise small programs of their own.
"""

import collections
import dataclasses
import hashlib
import logging
import threading
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxeda.algebra import reading
from jaxeda.algebra.description import Description
from jaxeda.algebra.functions import TapeFunctions
from jaxeda.arrays import on_host
from jaxeda.model.differentiation import Derivatives
from jaxeda.model.model import Data, Functions, Model
from jaxeda.model.pointwise import Pointwise
from jaxeda.model.traced import TracedFunctions
from jaxeda.runtime import programs

# Beyond these, building a tape in Python and running it in NumPy costs more than compiling the model.
_MOST_TERMS, _MOST_ENTRIES, _MOST_DERIVATIVE_TERMS = 30_000, 30_000, 300_000

_recent: collections.OrderedDict[Hashable, tuple[Description, TapeFunctions | None]] = collections.OrderedDict()
_READING = threading.Lock()


def read(model: Model) -> tuple[Description, TapeFunctions | None]:
    """The model's description, and its tape if that is worth using. The last few are kept."""
    functions = model.functions
    if isinstance(functions, TapeFunctions):
        return functions.description, functions
    assert isinstance(functions, TracedFunctions)
    numbers = [(leaf.shape, hashlib.sha256(leaf.tobytes()).digest()) for leaf in jax.tree.leaves(model.data)]
    with _READING:
        if (key := (functions, *numbers)) not in _recent:
            description = reading.read(functions, model.data, model.space.size, _MOST_TERMS)
            _recent[key] = description, _tape(description, functions)
            if len(_recent) > 8:
                _recent.popitem(last=False)
        return _recent[key]


def _tape(description: Description, functions: Functions) -> TapeFunctions | None:
    if not description.is_complete or description.sparsity.most_entries > _MOST_ENTRIES:
        return None
    tape = TapeFunctions(description, functions.inequality_names + functions.equality_names, _MOST_DERIVATIVE_TERMS)
    return tape if tape.is_exact else None


def of(model: Model, tape: TapeFunctions | None) -> Model:
    if not isinstance(model.functions, TracedFunctions):
        return model
    return dataclasses.replace(model, data=jax.device_put(model.data), functions=HostFunctions(model.functions, tape))


def tolerant_rows(model: Model, x: Any) -> Any:
    """As `flat.evaluator`, but with NaN where the model raises an error."""
    with on_host():
        return of(model, None).rows(x.T).T


class HostFunctions(Functions):
    """Where the user's code raises an error, the values are NaN. `error` keeps the first."""

    def __init__(self, traced: TracedFunctions, tape: TapeFunctions | None) -> None:
        self._traced, self._tape, self._has_kinks = traced, tape, traced.listing.has_kinks
        self.inequality_names, self.equality_names = traced.inequality_names, traced.equality_names
        self.width, self.may_jump, self.calls_host = traced.width, traced.may_jump, traced.calls_host
        self.reals_may_jump, self.curved = traced.reals_may_jump, tape is None or tape.curved
        self._exact, self._smoothed, self._derivatives = (
            Pointwise(traced, method, programs.for_points) for method in ("rows_at", "rows_at", "derivatives_at")
        )
        self.error: Exception | None = None

    @property
    def relaxable(self) -> bool:
        return self._tape is not None or self._traced.relaxable

    def rows(self, x: Array, data: Data, smoothing: Array | None) -> Array:
        if smoothing is not None and self._tape is not None:
            return self._tape.rows(x, data, smoothing)
        if smoothing is not None and self._has_kinks:
            return self._guarded(self._smoothed, data, x.T, smoothing)[0].T  # type: ignore[no-any-return]
        return self._guarded(self._exact, data, x.T)[0].T  # type: ignore[no-any-return]

    def derivatives(self, x: Array, data: Data, weights: Array, smoothing: Array) -> Derivatives:
        if self._tape is not None:
            return self._tape.derivatives(x, data, weights, smoothing)
        rows, jacobian, hessian = self._guarded(self._derivatives, data, x.T, weights.T, smoothing)
        return Derivatives(rows.T, jacobian, hessian)

    def _guarded(self, pointwise: Pointwise, data: Data, *arrays: Any) -> list[Any]:
        log, count = logging.getLogger("jax._src.callback"), len(arrays[0])
        log.addFilter(_never)  # Or it would print a traceback for each point.
        try:
            return pointwise(data, *arrays)
        except (RuntimeError, ValueError) as error:
            raise_unless_from_a_callback(error)
            self.error = self.error or error
        finally:
            log.removeFilter(_never)
        if count == 1:
            return [np.full((1, *shape), np.nan) for shape in pointwise.shapes(arrays[0].shape[1])]
        each = (self._guarded(pointwise, data, *(array[i : i + 1] for array in arrays)) for i in range(count))
        return [np.concatenate(parts) for parts in zip(*each, strict=True)]


def raise_unless_from_a_callback(error: Exception) -> None:
    """XLA passes on what a callback raised as text, even Ctrl-C."""
    if "KeyboardInterrupt" in str(error):
        raise KeyboardInterrupt from None
    if "callback" not in str(error).lower():
        raise error


def _never(record: logging.LogRecord) -> bool:
    return False
