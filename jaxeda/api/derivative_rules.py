"""How `optimum`'s answer moves with the model's data. No derivative passes through the search itself."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.core.scopes import exact_products
from jaxeda.methods.branch_and_bound import around
from jaxeda.model.model import Model
from jaxeda.nlp import corners, matrix_free, sensitivity
from jaxeda.nlp.sensitivity import Conditions
from jaxeda.search import cost_model
from jaxeda.search.order import Points


class Choice(NamedTuple):
    """What a softened choice is made from."""

    best: Points
    weights: Array  # Of the rows in its Lagrangian.
    temperature: Array
    stream: Array


def means_for(model: Model) -> Any:
    """The module that solves its optimality conditions."""
    return matrix_free if cost_model.is_matrix_free(model) else sensitivity


def _with_data(model: Model, moving: list[Any]) -> Model:
    """`moving` has the leaves of the model's data that derivatives are taken of, and None for the others."""
    leaves, structure = jax.tree.flatten(model.data)
    leaves = [old if new is None else new for old, new in zip(leaves, moving, strict=True)]
    return dataclasses.replace(model, data=jax.tree.unflatten(structure, leaves))


@jax.custom_jvp
def following(moving: list[Any], model: Model, where: Conditions, objective: Array) -> tuple[Any, ...]:
    """The point, the Lagrangian's weights and the objective, as functions of `moving`."""
    return where.x, where.weights, objective


@following.defjvp
@exact_products()
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    moving, model, where, _ = primals
    x, weights, _ = answer = following(*primals)  # Through this call, derivatives have derivatives of their own.
    model_of = functools.partial(_with_data, model)
    moving, moves = _of_floats(moving, tangents[0])
    changes = means_for(model).followed(model_of, moving, moves, where._replace(x=x, weights=weights))
    point = jnp.concatenate([changes.x, changes.weights])
    may_move = (np.arange(len(point)) < model.space.reals) | (np.arange(len(point)) > len(x))
    doubted = jnp.where(may_move, _doubted(changes.doubts.point, moves), 0) + jnp.where(changes.is_vague, point, 0)
    point = _known_if(where.decide, point + corners.nan_if_moved(doubted))
    # The objective is kept apart, so that its gradient alone neither computes the point's nor meets its NaN.
    objective = changes.objective + corners.nan_if_moved(_doubted(changes.doubts.objective, moves))
    return answer, (point[: len(x)], point[len(x) :], _known_if(where.hold, objective))


@jax.custom_jvp
def at_fixed_point(moving: list[Any], model: Model, x: Array, objective: Array, feasible: Array) -> Array:
    """The objective of a model with no reals, as a function of `moving`."""
    return objective


@at_fixed_point.defjvp
@exact_products()
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    moving, model, x, _, feasible = primals

    def objective(moving: list[Any]) -> Array:
        return model.functions.values(x, _with_data(model, moving).data).objective

    moving, moves = _of_floats(moving, tangents[0])
    change = jax.jvp(objective, (moving,), (moves,))[1]
    if corners.may_tie(model, is_rounded=False):
        change += corners.nan_if_moved(_doubted(corners.ties(objective, moving, x), moves))
    return at_fixed_point(*primals), _known_if(feasible, change)


@jax.custom_jvp
def softened(moving: list[Any], model: Model, choice: Choice) -> Array:
    """The best point, with the derivative of a mean of choices, each weighted by exp(−objective / temperature).

    The alternatives are searched for only if a derivative is taken.
    """
    return choice.best.x


@softened.defjvp
@exact_products()
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    moving, model, (best, weights, temperature, stream) = primals
    beam = around(model, best.x, best.objective, weights, stream)
    counts = beam.violation == 0
    x, weights = jnp.where(counts, beam.x, best.x[:, None]), jnp.where(counts, beam.weights, weights[:, None])

    def mean_point(moving: list[Any]) -> Array:
        # At a choice's best reals, its objective changes with the data as its Lagrangian does.
        rows = _with_data(model, moving).rows(x)
        lagrangian = jnp.sum(weights * jnp.where(weights != 0, rows, 0), axis=0) if model.space.reals else rows[0]
        objective = beam.objective - best.objective + (lagrangian - jax.lax.stop_gradient(lagrangian))
        shares = jax.nn.softmax(jnp.where(counts, -objective / temperature, -np.inf))
        return jnp.sum((x - best.x[:, None]) * shares, axis=1)

    move = jax.jvp(mean_point, (moving,), tangents[:1])[1]
    return softened(*primals), _known_if((best.violation == 0) & (temperature > 0), move)


def _of_floats(moving: list[Any], moves: list[Any]) -> tuple[list[Any], list[Any]]:
    """With None for the leaves that have no derivative."""
    kept = [leaf is not None and jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in moving]
    first, second = (
        [leaf if keep else None for leaf, keep in zip(part, kept, strict=True)] for part in (moving, moves)
    )
    return first, second


def _doubted(doubts: Any, moves: Any) -> Array:
    """A sum of the doubted entries' moves, which is 0 only if they all are."""
    parts = jax.tree.leaves(jax.tree.map(lambda doubt, move: jnp.where(doubt, move, 0).ravel(), doubts, moves))
    whole = jnp.concatenate([jnp.zeros(1), *parts])
    return whole @ (2 + jnp.cos(jnp.arange(len(whole), dtype=whole.dtype) ** 1.5))


def _known_if(condition: Array, tangent: Array) -> Array:
    return tangent * nan_unless(condition)


def nan_unless(condition: Array) -> Array:
    return jnp.where(condition, 1.0, np.nan)
