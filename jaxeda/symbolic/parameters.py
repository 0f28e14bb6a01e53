"""The parameters of JAX's primitives that our rules know. Any other may change what an equation means."""

from typing import Any

from jax import lax

from jaxeda.model.flat_jaxpr import Equation

_PLACEMENT = frozenset(["sharding", "out_sharding", "weak_type"])  # These change no value.
_PROMISES = "indices_are_sorted", "unique_indices"

# For each primitive, those that its rule reads, or leaves to JAX, or that the result's type accounts for.
_KNOWN: dict[str, tuple[str, ...]] = {
    "broadcast_in_dim": ("shape", "broadcast_dimensions"),
    "concatenate": ("dimension",),
    "convert_element_type": ("new_dtype",),
    "cumprod": ("axis", "reverse"),
    "cumsum": ("axis", "reverse"),
    "dot_general": ("dimension_numbers", "preferred_element_type"),
    "dynamic_slice": ("slice_sizes",),
    "gather": ("dimension_numbers", "slice_sizes", "mode", "fill_value", *_PROMISES),
    "integer_pow": ("y",),
    "iota": ("dtype", "shape", "dimension"),
    "pad": ("padding_config",),
    "polynomial": ("unroll",),
    "reshape": ("new_sizes", "dimensions"),
    "rev": ("dimensions",),
    "round": ("rounding_method",),
    "scatter": ("dimension_numbers", "mode", *_PROMISES),
    "scatter-add": ("dimension_numbers", "mode", "update_jaxpr", "update_consts", *_PROMISES),
    "slice": ("start_indices", "limit_indices", "strides"),
    "split": ("sizes", "axis"),
    "squeeze": ("dimensions",),
    "stack": ("axis",),
    "tile": ("reps",),
    "transpose": ("permutation",),
    "unstack": ("axis",),
    **dict.fromkeys(["reduce_sum", "reduce_prod", "reduce_max", "reduce_min"], ("axes",)),
}


def are_known(equation: Equation) -> bool:
    known = _KNOWN.get(equation.name, ())
    return all(
        name in known or name in _PLACEMENT or _is_unset(name, value) for name, value in equation.source.params.items()
    )


def _is_unset(name: str, value: Any) -> bool:
    """A level of precision leaves float64 as it is, but a named algorithm for a product may round it."""
    if name == "precision" and isinstance(value, tuple):
        return all(isinstance(level, lax.Precision) for level in value)
    return value is None or (type(value) is tuple and not value)
