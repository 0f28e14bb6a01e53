"""Which of a batch's data, and of its starts, belong to each instance."""

import numbers
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxeda.errors import InputError
from jaxeda.model.arguments import Arguments, split
from jaxeda.model.flat import FlatProblem
from jaxeda.model.tables import by_rows, is_table
from jaxeda.model.variables import Floats

_SHARED = "shared"  # In the place of None, which JAX takes for an empty tree.


def with_instances_first(args: Any, in_axes: Any) -> tuple[Arguments, tuple[bool, ...], int]:
    """The arguments in float64, whether each array has an instance axis, and the number of instances."""
    leaves, structure = jax.tree.flatten(args)
    pairs = list(zip(leaves, _axes(args, in_axes), strict=True))
    args = jax.tree.unflatten(
        structure, [by_rows(leaf) if is_table(leaf) and axis == 0 else leaf for leaf, axis in pairs]
    )
    arguments = split(args).in_float64()
    axes, arrays, lengths = arguments.form.of_arrays(_axes(args, in_axes)), [], {}
    for name, array, axis in zip(arguments.names, arguments.arrays, axes, strict=True):
        if axis != _SHARED:
            lengths[name] = array.shape[axis] if -array.ndim <= axis < array.ndim else None
        arrays.append(np.moveaxis(array, axis, 0) if lengths.get(name) else array)
    found = set(lengths.values())
    if len(found) != 1 or not (count := found.pop()):
        listed = ", ".join(f"{name} has {'no axis' if n is None else n}" for name, n in list(lengths.items())[:6])
        raise InputError(
            "every array in args needs the same leading axis, with one entry for each instance and at least one, "
            "unless in_axes says otherwise (a list is not an array: use numpy.array); "
            + (listed or "there is no such array")
        )
    return arguments._replace(arrays=arrays), tuple(axis != _SHARED for axis in axes), count


def _axes(args: Any, in_axes: Any) -> list[Any]:
    """For each leaf of `args`."""

    def spread(axis: Any, part: Any) -> Any:
        if axis is not None and (isinstance(axis, bool) or not isinstance(axis, numbers.Integral)):
            raise InputError(f"in_axes must hold whole numbers and None, not {axis!r}")
        return jax.tree.map(lambda _: _SHARED if axis is None else axis, part)

    if isinstance(in_axes, list | tuple) and type(args) in (list, tuple):
        in_axes = type(args)(in_axes)
    try:
        return jax.tree.leaves(jax.tree.map(spread, in_axes, args, is_leaf=lambda axis: axis is None))
    except InputError:
        raise
    except (ValueError, TypeError):
        are_dicts = isinstance(args, Mapping) and isinstance(in_axes, Mapping)
        missing = ", ".join(repr(key) for key in args if key not in in_axes) if are_dicts else ""
        raise InputError(
            f"in_axes must be laid out as args is, or as its outer part, and {in_axes!r} is not"
            + (f"; it lacks {missing}: give None for what all instances share" if missing else "")
        ) from None


def at(arrays: list[Any], own: tuple[bool, ...], index: Any) -> list[Any]:
    return [array[index] if has else array for array, has in zip(arrays, own, strict=True)]


def starts(problem: FlatProblem, x0: Mapping[str, Any] | None, count: int) -> Floats:
    """(instances, variables), with NaN where `x0` gives no value."""
    if not isinstance(x0, Mapping):
        return np.tile(problem.start_from(x0), (count, 1))
    found = np.full((count, problem.encoding.size), np.nan)
    for name, values in x0.items():
        try:
            given = problem.start_from({name: values})
        except InputError:
            if name not in problem.encoding.variables or not _has_length(values, count):
                raise
            if (codes := problem.encoding.encode_each(name, values)) is not None:
                found[:, problem.encoding.slices[name]] = codes
                continue
            given = np.array([problem.start_from({name: value}) for value in values])  # It names the faulty one.
        found = np.where(np.isnan(given), found, given)
    return found


def _has_length(values: Any, count: int) -> bool:
    return (isinstance(values, list | tuple) or getattr(values, "ndim", 0) > 0) and len(values) == count
