"""pandas' DataFrame and Series as a model's data. pandas is never imported: a model that uses it has done that."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeda.core.internals import taken_as_arrays
from jaxeda.errors import Slip
from jaxeda.model.patches import patched


def _kinds() -> tuple[Any, ...]:
    return (
        tuple(getattr(sys.modules["pandas"], name) for name in ("Series", "DataFrame"))
        if "pandas" in sys.modules
        else ()
    )


def is_table(value: Any) -> bool:
    return isinstance(value, _kinds()) or has_columns(value)


def has_columns(value: Any) -> bool:
    """Other libraries' data frames count too."""
    return hasattr(type(value), "columns") and hasattr(type(value), "__array__")


def as_array(table: Any) -> Any:
    """A column of a nullable type gives NaN where a value is missing."""
    array = np.asarray(table)
    return table.to_numpy(float, na_value=np.nan) if array.dtype == object and isinstance(table, _kinds()) else array


def first_missing(table: Any) -> str:
    """Where in a pandas table of `args` the first value is missing, or ""."""
    if not isinstance(table, _kinds()) or not len(places := np.argwhere(np.asarray(table.isna()))):
        return ""
    row, *column = (axis[i : i + 1].tolist()[0] for axis, i in zip(table.axes, places[0], strict=True))
    return f"row {row!r}{''.join(f', column {name!r}' for name in column)} of a table in args"


@jax.tree_util.register_pytree_with_keys_class
class Row(dict[Any, Any]):
    """The row of a data frame that one instance of a batch gets. Like a Series, it has its columns as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"the row has no column of numbers named {name!r}")
        return self[name]

    def __missing__(self, key: Any) -> Any:
        if isinstance(key, list):
            return jnp.stack([self[name] for name in key])
        if isinstance(key, int | slice):
            return jnp.stack(list(self.values()))[key]
        raise KeyError(key)

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[Any, ...]]:
        return [(jax.tree_util.DictKey(name), column) for name, column in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[Any, ...], columns: Any) -> "Row":
        return cls(zip(names, columns, strict=True))


def by_rows(table: Any) -> Any:
    """A table with an instance in each row, as arrays. Columns of text are left out, since they cannot be traced."""
    if not has_columns(table):
        return as_array(table)
    columns = {}
    for name in table.columns:
        with contextlib.suppress(TypeError, ValueError):
            if (column := as_array(table[name])).dtype.kind in "biuf":
                columns[name] = column
    return Row(columns)


@contextlib.contextmanager
def beside_tracers(labels: list[tuple[Any, ...]]) -> Iterator[None]:
    """A scope in which JAX takes a table for the array of its values, and pandas leaves a traced operand to JAX.

    An array goes by position. Where the table's labels would say otherwise, it raises. `labels` are the Categoricals'.
    """
    if not (kinds := _kinds()):
        yield
        return
    orders, series = dict[frozenset[Any], list[Any]](), kinds[0]
    tracers_item, series_item = jax.core.Tracer.__getitem__, series.__getitem__

    def values(table: Any) -> Any:
        for order in (axis.tolist() for axis in table.axes):
            if orders.setdefault(frozenset(order), order) != order:
                raise Slip(
                    f"combines variables with two tables that have their labels in other orders, {order!s:.80} being "
                    "one; give them the same order with reindex, or use to_numpy() to go by position"
                )
        return as_array(table)

    def of_tracer(tracer: Any, index: Any) -> Any:
        parts = [as_array(part) if is_table(part) else part for part in (index if type(index) is tuple else [index])]
        return tracers_item(tracer, tuple(parts) if type(index) is tuple else parts[0])

    def of_series(table: Any, key: Any) -> Any:
        if not isinstance(key, jax.Array):
            return series_item(table, key)
        if (order := tuple(table.index.tolist())) != tuple(range(len(table))) and order not in labels:
            raise Slip(
                f"looks a variable up in a Series with the labels {list(order)!s:.80}, but a variable is a position; "
                "put the Series in the order of a Categorical's labels, or write jnp.asarray(series)[position]"
            )
        return jnp.asarray(as_array(table))[key]

    def dot(original: Any) -> Any:
        return lambda table, other: (
            jnp.dot(values(table), other) if isinstance(other, jax.Array) else original(table, other)
        )

    changes: list[tuple[type, str, Any]] = [
        (jax.core.Tracer, "__pandas_priority__", 10_000),
        (jax.core.Tracer, "__getitem__", of_tracer),
        (series, "__getitem__", of_series),
    ]
    for kind in kinds:
        changes += [(kind, "__jax_array__", lambda table: jnp.asarray(values(table))), (kind, "dot", dot(kind.dot))]
    with patched(changes), taken_as_arrays(kinds, values):
        yield
