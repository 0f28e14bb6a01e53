"""What a few evaluations tell of a model before any search: its tolerances, and slips that JAX lets pass."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeda.core import platforms, programs
from jaxeda.core.arrays import on_host
from jaxeda.errors import InputError
from jaxeda.model import tolerances
from jaxeda.model.flat import FlatProblem, constraints_of, evaluator
from jaxeda.model.model import Data, Functions, Model
from jaxeda.model.pointwise import ExactRows
from jaxeda.model.traced import TracedFunctions
from jaxeda.model.variables import Floats

_MOST_INSTANCES, _MOST_NUMBERS = 2048, 2**22  # In one call.
_WIDEST_AT_ONCE = 1000  # Numbers in an evaluation. A wider model is probed point by point, to spare memory.
_NOTICEABLE = 1e-5  # A change in a row, as a share of its size. Two programs may round differently, even in float32.


@jax.disable_jit(False)  # The probes are compiled programs, whatever the caller has set.
def probed(problem: FlatProblem, model: Model) -> Model:
    """`model` with its narrowing. It refuses one that indexes past the end, if the data is not traced."""
    if _is_traced(model):
        found = _traced_narrowing(lax.stop_gradient(model), _points(problem)) if _narrows(problem, model) else None
        return _with_narrowing(problem, model, found)
    model = narrowed(problem, model)
    if isinstance(model.functions, TracedFunctions) and model.functions.sites:
        x = np.vstack([_points(problem), problem.declared_space.low])

        def rows_of(functions: Functions) -> Floats:
            return _tolerant_rows(functions, model.data, x.astype(jnp.result_type(float)))

        refuse_indices_past_the_end(model, rows_of(model.functions), rows_of, lambda i: problem.encoding.decode(x[i]))
    return model


def narrowed(problem: FlatProblem, model: Model) -> Model:
    return _with_narrowing(problem, model, _host_narrowing(problem, model) if _narrows(problem, model) else None)


def for_instances(problem: FlatProblem, first: Model, arrays: list[Any], own: tuple[bool, ...]) -> Model:
    """The model of a batch, from that of its first instance. The `own` arrays have a leading instance axis."""
    model, count = first.with_args(arrays), len(arrays[own.index(True)])
    if first.narrowing is None:
        return model
    if model.functions.may_call_host:
        found = np.array([_host_narrowing(problem, model.of_instances(own, i)) for i in range(count)])
    else:
        found = _batch_narrowing(dataclasses.replace(model, narrowing=None), own, count, _points(problem))
    return _with_narrowing(problem, model, found)


def _is_traced(model: Model) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(model.data))


def _points(problem: FlatProblem) -> Floats:
    return tolerances.probe_points(problem.declared_space, problem.encoding.logarithms).astype(jnp.result_type(float))


def _are_default(problem: FlatProblem, model: Model) -> Any:
    return constraints_of(model)._replace(**problem.tolerances).are_default


def _narrows(problem: FlatProblem, model: Model) -> bool:
    return bool(_are_default(problem, model).any())


def _with_narrowing(problem: FlatProblem, model: Model, found: Any) -> Model:
    if found is None:
        return model
    numpy = jnp if isinstance(found, jax.Array) else np
    return dataclasses.replace(model, narrowing=numpy.where(_are_default(problem, model), found, 1))


def _tolerant_rows(functions: Functions, data: Data, x: Floats) -> Floats:
    """(points, rows), with NaN where the model raises an error."""
    if not isinstance(functions, TracedFunctions):
        return evaluator(functions)(data, x)
    return np.asarray(ExactRows(functions).tolerantly(data._replace(constants=functions.constants), x)[0])


def _host_narrowing(problem: FlatProblem, model: Model) -> Floats:
    rows = _tolerant_rows(model.functions, model.data, _points(problem))
    with on_host():
        return np.asarray(tolerances.narrowing_at_probes(rows[:, 1:].T, model.inequalities))


@jax.jit
def _traced_narrowing(model: Model, x: Any) -> Any:
    functions, data = model.functions, model.data
    if functions.width <= _WIDEST_AT_ONCE:
        return tolerances.narrowing_at_probes(functions.rows(x.T, data, None)[1:], model.inequalities)
    return tolerances.narrowing_at_probes(lax.map(lambda x: functions.rows_at(data, x), x).T[1:], model.inequalities)


def _batch_narrowing(model: Model, own: tuple[bool, ...], count: int, x: Floats) -> Floats:
    def of_piece(piece: Model, length: Any, x: Any) -> Any:
        def one(i: Any, found: Any) -> Any:
            return found.at[i].set(_traced_narrowing(piece.of_instances(own, i), x))

        return lax.fori_loop(0, length, one, jnp.ones((room, model.inequalities + model.equalities)))

    each = sum(array[0].size for array, has in zip(model.data.args, own, strict=True) if has)
    room, parts = int(np.clip(_MOST_NUMBERS // max(each, 1), 1, _MOST_INSTANCES)), []
    for first in range(0, count, room):
        piece = model.of_instances(own, np.minimum(first + np.arange(room), count - 1))
        arguments = piece, np.int64(length := min(room, count - first)), x
        options = programs.cpu_options(large=True, brevity=1)
        program = programs.program(
            of_piece, ("narrowing", own), arguments, lasting=True, device=platforms.host(), options=options
        )
        parts.append(np.asarray(program(*arguments)[0])[:length])
    return np.concatenate(parts)


def is_past_the_end(model: Model, x: Any) -> Any:
    """In JAX, for a model with traced data, which cannot be refused: whether an index is past the end at `x`."""
    functions = model.functions
    if not (isinstance(functions, TracedFunctions) and functions.sites and _is_traced(model)):
        return False
    disturbed, (data, x) = functions.disturbed(None), lax.stop_gradient((model.data, x))
    rows = functions.rows_at(data, x)
    others = disturbed.rows_at(data._replace(constants=lax.stop_gradient(disturbed.constants)), x)
    return jnp.any(jnp.abs(others - rows) > 0.1 * jnp.abs(rows) + 100 * model.inequality_tolerance)


def refuse_indices_past_the_end(
    model: Model, rows: Floats, rows_of: Callable[[Functions], Floats], point: Callable[[int], Any]
) -> None:
    """`rows` are the model's at some points, `rows_of` evaluates other functions there, and `point` names one.

    A point that other constraints rule out does not count.
    """
    functions = model.functions
    if not isinstance(functions, TracedFunctions) or not functions.sites:
        return

    least = np.full(rows.shape, 1e-14)
    least[:, 1:] = 0.1 * constraints_of(model).tolerances  # A row that is just met is all rounding.

    def affected(disturbed: TracedFunctions) -> Any:
        others = rows_of(disturbed)
        with np.errstate(all="ignore"):
            sizes = np.where(np.isfinite(rows), np.abs(rows), 0)
            differs = np.abs(others - rows) > _NOTICEABLE * (sizes + np.median(sizes, axis=0)) + least
        differs |= np.isfinite(others) != np.isfinite(rows)
        is_ruled_out = constraints_of(model).violation(np.where(differs, 0, rows)[:, 1:]) > 0
        return differs.any(axis=1) & ~is_ruled_out

    if (points := np.flatnonzero(affected(functions.disturbed(None)))).size:
        site = next((s for s in functions.sites if affected(functions.disturbed(s))[points[0]]), functions.sites[0])
        raise InputError(
            f"the model indexes past the end of {site} at {point(points[0])!s:.300}. "
            'Indices start at 0. If the last entry is meant, clip the index, or write array.at[i].get(mode="clip")'
        )
