"""Find the NaN in a model's data that makes it NaN everywhere."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxeda.model.arguments import Arguments
from jaxeda.model.flat import FlatProblem
from jaxeda.model.flat_jaxpr import Equation, FlatJaxpr, inner_jaxprs, reached
from jaxeda.model.model import Model
from jaxeda.model.pointwise import Pointwise
from jaxeda.model.tables import first_missing
from jaxeda.model.tolerances import probe_points
from jaxeda.model.traced import TracedFunctions

_CHOOSING = ("select_n", "gather", "dynamic_slice", "dynamic_update_slice", "scatter", "sort", "top_k", "pow")


class Missing(NamedTuple):
    entry: str
    is_fatal: bool  # Whether no point can escape it, as one might by a `where` or an index.


def missing_data(problem: FlatProblem, model: Model, args: Arguments) -> Missing | None:
    """An entry whose NaN makes a row NaN at all of a few points, where a number in its place would not."""
    functions, (leaves, structure) = model.functions, jax.tree.flatten(model.data)
    suspects = [i for i, leaf in enumerate(leaves) if leaf.dtype.kind == "f" and np.isnan(leaf).any()]
    if not suspects or not isinstance(functions, TracedFunctions):
        return None
    flat, x = functions.flat_jaxpr, probe_points(problem.space, problem.encoding.logarithms)
    slots = [
        *(flat.scalars[kind] for kind in sorted(flat.scalars)),
        *([slot] for slot in flat.arrays + flat.inputs[1:]),
    ]

    def undefined_rows(kept: int | None) -> Any:
        mended = [np.where(np.isnan(a), 1, a) if i in suspects and i != kept else a for i, a in enumerate(leaves)]
        (rows,) = Pointwise(functions, "rows_at").tolerantly(jax.tree.unflatten(structure, mended), x)
        return np.isnan(rows).all(axis=0)

    without = undefined_rows(None)
    for i in (i for i in suspects if np.any(undefined_rows(i) & ~without)):
        index, position = np.argwhere(np.isnan(leaves[i]))[0].tolist(), i - len(leaves) + len(args.arrays)
        if position >= 0:
            entry = f"{args.names[position]}{index or ''}"
        elif not (entry := next(filter(None, map(first_missing, args.form.statics)), "")):
            is_array = i >= len(flat.scalars)
            entry = f"entry {index} of an array of shape {leaves[i].shape}" if is_array else "a number"
            entry += " that the model uses"
        tainted = reached(flat.equations, slots[i])
        return Missing(entry, not any(_may_hide(flat, each) for each in flat.equations if tainted & {*each.operands}))
    return None


def _may_hide(flat: FlatJaxpr, equation: Equation) -> bool:
    """Whether its result may be a number at some points, although an operand is NaN."""
    gives_floats = all(var.aval.dtype.kind == "f" for var in equation.source.outvars)
    chooses = equation.name in _CHOOSING or bool(inner_jaxprs(equation.source)) or not gives_floats
    return chooses and not flat.varying.isdisjoint(equation.operands)
