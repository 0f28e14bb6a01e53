"""Frozen parameter objects that are pytrees: numbers are traced, while sizes and switches are static."""

import dataclasses
import math
import numbers
from collections.abc import Iterable
from typing import Any, Self

import jax
import numpy as np

from jaxeda.errors import InputError, unknown, whole_number


def number(
    default: float | None,
    low: float = 0,
    high: float = math.inf,
    *,
    whole: bool = False,
    tune: tuple[float, float] | None = None,
) -> Any:
    """A traced parameter in [low, high]. `tune` is the range that `jaxeda tune` searches."""
    return dataclasses.field(default=default, metadata={"range": (low, high), "whole": whole, "tune": tune})


def size(default: int | None, least: int) -> Any:
    """A static whole number. Changing it compiles a new program."""
    return dataclasses.field(default=default, metadata={"static": True, "least": least})


def choice(default: Any, options: tuple[Any, ...] = (True, False), added: bool = False) -> Any:
    """A static switch. Stored work may lack one that was `added` later, and then goes on with any value of it."""
    return dataclasses.field(default=default, metadata={"static": True, "options": options, "added": added})


class DefaultReading(str):
    """The value of a reading that the caller left out. Earlier stored work has another default in its place."""


def reading(default: str, options: tuple[str, ...], earlier: tuple[str, str]) -> Any:
    """A static switch that settles what a paper leaves open. `earlier` has its defaults in versions 1 and 2."""
    metadata = {"static": True, "options": options, "earlier": earlier}
    return dataclasses.field(default=DefaultReading(default), metadata=metadata)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Parameters:
    """Checks its fields, and registers each subclass as a pytree."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, rules = getattr(self, field.name), field.metadata
            if value is None and field.default is None:
                continue
            if "least" in rules:
                object.__setattr__(self, field.name, whole_number(field.name, value, rules["least"]))
            elif "options" in rules and value not in rules["options"]:
                raise unknown(field.name, value, map(str, rules["options"]))
            elif "range" in rules and not isinstance(value, jax.core.Tracer):
                _check_number(field.name, value, rules["whole"], *rules["range"])

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        traced, static = self._names()
        return [getattr(self, name) for name in traced], tuple(getattr(self, name) for name in static)

    @classmethod
    def _unflatten(cls, static_values: tuple[Any, ...], leaves: Iterable[Any]) -> Self:
        made = object.__new__(cls)  # Unchecked, since JAX passes placeholders through pytrees.
        traced, static = cls._names()
        made.__dict__.update(zip(traced + static, (*leaves, *static_values), strict=True))
        return made

    @classmethod
    def _names(cls) -> tuple[list[str], list[str]]:
        static = [
            field.name
            for field in dataclasses.fields(cls)
            if field.metadata.get("static") or field.name == "population_size" or isinstance(field.default, str | bool)
        ]
        return [field.name for field in dataclasses.fields(cls) if field.name not in static], static


def _check_number(name: str, value: Any, whole: bool, low: float, high: float) -> None:
    numeric = isinstance(value, numbers.Real | np.ndarray | jax.Array) and not isinstance(value, bool)
    array = np.asarray(value if numeric else np.nan, dtype=np.float64)
    if not np.all((low <= array) & (array <= high) & np.isfinite(array) & ((array == np.round(array)) | (not whole))):
        limits = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{name} must be a {'whole ' if whole else ''}number {limits}, not {value!r}")
