"""A user's `args`, as the arrays that a program takes and a static rest."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeda.model import decimals
from jaxeda.model.tables import is_table


@dataclass(frozen=True, eq=False)
class _Static:
    """A leaf that the functions get as it is."""

    value: Any


@dataclass(frozen=True)
class Form:
    """The pytree, and for each leaf None (an array), the kind of random key that it is, or its static value."""

    structure: Any
    leaves: tuple[Any, ...]

    @property
    def statics(self) -> list[Any]:
        return [kind.value for kind in self.leaves if isinstance(kind, _Static)]

    def of_arrays(self, per_leaf: list[Any]) -> list[Any]:
        return [item for item, kind in zip(per_leaf, self.leaves, strict=True) if not isinstance(kind, _Static)]

    def filled(self, arrays: list[Any]) -> Any:
        """The `args` that a model's functions get."""
        remaining = iter(arrays)

        def leaf(kind: Any) -> Any:
            if isinstance(kind, _Static):
                return kind.value
            return next(remaining) if kind is None else jax.random.wrap_key_data(next(remaining), impl=kind)

        return jax.tree.unflatten(self.structure, map(leaf, self.leaves))


class Arguments(NamedTuple):
    form: Form
    arrays: list[Any]
    names: list[str]  # Of the arrays, for messages.

    def numbers(self) -> list[Any]:
        """The arrays, and among them in their places the whole numbers and the tables that are static."""
        remaining = iter(self.arrays)
        found = (kind.value if isinstance(kind, _Static) else next(remaining) for kind in self.form.leaves)
        return [value for value in found if _is_numeric(value)]

    def in_float64(self) -> "Arguments":
        """With NumPy arrays, floats among them in float64. They are views: see `settings._own_conversions`."""
        typed = iter(decimals.restored([array for array in self.arrays if isinstance(array, jax.Array)]))
        arrays = [np.asarray(next(typed) if isinstance(array, jax.Array) else array).view() for array in self.arrays]
        floats = [jnp.issubdtype(array.dtype, jnp.floating) for array in arrays]
        return self._replace(
            arrays=[a.astype(np.float64, copy=False) if f else a for a, f in zip(arrays, floats, strict=True)]
        )


def is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def without_mask(value: Any) -> Any:
    """With NaN for what is masked. NumPy and JAX would read whatever lies under the mask."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(np.float64), np.nan) if np.ma.is_masked(value) else np.asarray(value)
    return value


def split(args: Any) -> Arguments:
    """Numbers and arrays are data. Inside an object such as a network, Python's ints and bools are settings.

    A table stays whole, with its labels. Its numbers become constants of the trace.
    """
    paths, structure = jax.tree.flatten_with_path(args)
    kinds: list[Any] = []
    arrays, names = [], []
    for path, leaf in paths:
        setting = isinstance(leaf, int) and _is_in_object(args, path)
        if setting or is_table(leaf) or not _is_numeric(leaf):
            kinds.append(_Static(leaf))
            continue
        leaf = without_mask(leaf)
        kinds.append(jax.random.key_impl(leaf) if is_key(leaf) else None)
        arrays.append(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        names.append(f"args{jax.tree_util.keystr(path)}")
    return Arguments(Form(structure, tuple(kinds)), arrays, names)


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array):
        return True
    if not (isinstance(leaf, numbers.Number | range) or hasattr(leaf, "__array__")):
        return False
    return any(jnp.issubdtype(np.asarray(leaf).dtype, kind) for kind in (np.number, np.bool_))


def _is_in_object(node: Any, path: tuple[Any, ...]) -> bool:
    """Whether the way to a leaf passes through a pytree that is called like a function."""
    for key in path:
        if callable(node):
            return True
        if isinstance(node, Mapping | list | tuple) and not hasattr(key, "name"):
            node = node[key.key if hasattr(key, "key") else key.idx]
        else:
            node = getattr(node, getattr(key, "name", ""), None)
    return False
