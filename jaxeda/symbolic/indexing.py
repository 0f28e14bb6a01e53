"""JAX's primitives that only move elements about, for NumPy arrays of any kind."""

from collections.abc import Callable
from typing import Any

import numpy as np


def _window(operand: Any, starts: Any, sizes: Any) -> tuple[slice, ...]:
    """JAX moves a window that would stick out back inside."""
    firsts = [
        min(max(int(start), 0), whole - size) for start, whole, size in zip(starts, operand.shape, sizes, strict=True)
    ]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _broadcast(p: Any, a: Any) -> Any:
    sizes = dict(zip(p["broadcast_dimensions"], a.shape, strict=True))
    a = a.transpose(np.argsort(p["broadcast_dimensions"]).astype(int))
    return np.broadcast_to(a.reshape([sizes.get(axis, 1) for axis in range(len(p["shape"]))]), p["shape"])


def _updated(p: Any, a: Any, update: Any, *starts: Any) -> Any:
    a = a.copy()
    a[(*_window(a, starts, update.shape), ...)] = update
    return a


def _padded(p: Any, a: Any, padding: Any) -> Any:
    for axis, (low, high, inner) in enumerate(p["padding_config"]):
        places = low + (inner + 1) * np.arange(a.shape[axis])
        size = low + high + a.shape[axis] + inner * max(a.shape[axis] - 1, 0)
        index = np.full(size, a.shape[axis])
        inside = (places >= 0) & (places < size)
        index[places[inside]] = np.flatnonzero(inside)
        a = np.concatenate([a, np.broadcast_to(padding, (*a.shape[:axis], 1, *a.shape[axis + 1 :]))], axis).take(
            index, axis
        )
    return a


# How many of a primitive's operands are moved, if not all, and how. The rest are indices.
MOVES: dict[str, tuple[int | None, Callable[..., Any]]] = {
    "copy": (1, lambda p, a: a),
    "reshape": (
        1,
        lambda p, a: (a if p["dimensions"] is None else a.transpose(p["dimensions"])).reshape(p["new_sizes"]),
    ),
    "squeeze": (1, lambda p, a: a.squeeze(tuple(p["dimensions"]))),
    "transpose": (1, lambda p, a: a.transpose(p["permutation"])),
    "rev": (1, lambda p, a: np.flip(a, tuple(p["dimensions"])) if a.ndim else a),
    "broadcast_in_dim": (1, _broadcast),
    "slice": (
        1,
        lambda p, a: a[(*map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * a.ndim), ...)],
    ),
    "dynamic_slice": (1, lambda p, a, *starts: a[(*_window(a, starts, p["slice_sizes"]), ...)]),
    "dynamic_update_slice": (2, _updated),
    "pad": (2, _padded),
    "concatenate": (None, lambda p, *parts: np.concatenate(parts, p["dimension"])),
    "stack": (None, lambda p, *parts: np.stack(parts, p["axis"])),
    "tile": (1, lambda p, a: np.tile(a, p["reps"])),
    "split": (1, lambda p, a: np.split(a, np.cumsum(p["sizes"])[:-1], p["axis"])),
    "unstack": (1, lambda p, a: [np.moveaxis(a, p["axis"], 0)[i, ...] for i in range(a.shape[p["axis"]])]),
}


def moved(name: str, params: Any, operands: list[Any]) -> list[Any]:
    result = MOVES[name][1](params, *operands)
    return result if isinstance(result, list) else [result]
