"""The best few choices of the discrete variables, found by a beam search from the best one.

Each round moves some members of the beam, solves for their reals, and keeps the best that are distinct. Infeasible
choices fill any places that are left, since they may lead to feasible ones.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda.core import random
from jaxeda.core.arrays import stored
from jaxeda.methods.branch_and_bound import moves, tuning
from jaxeda.model.model import Model
from jaxeda.model.space import Space
from jaxeda.nlp import interior_point
from jaxeda.nlp.local import Task
from jaxeda.search import scoring

MOST_WORK_FOR_A_BEAM = 1e9


class Beam(NamedTuple):
    """The member is the last axis, and the best comes first. An empty place has an infinite violation."""

    x: Array
    objective: Array
    violation: Array
    weights: Array  # Of the rows in each member's Lagrangian.


def around(model: Model, x: Array, objective: Array, weights: Array, stream: Array) -> Beam:
    """`x` is a feasible point, with its objective and the weights of its Lagrangian."""
    space, r = model.space, model.space.reals
    width, rounds = tuning.BEAM_WITH_REALS if r else tuning.BEAM_WITHOUT_REALS
    discrete = _without_reals(space)

    def widen(_: Array, carry: tuple[Beam, Array]) -> tuple[Beam, Array]:
        beam, draws = carry[0], random.Draws(carry[1], 4)
        parents = beam.x[:, (jnp.sum(beam.violation < np.inf) * draws.uniform(width) ** 2).astype(np.int32)]
        plans = moves.planned(discrete, draws, 1, width)
        at = moves.made(discrete, space.grid.position(parents[r:]), plans, jnp.int32(0), moves.bounds_of(discrete))
        both = jax.tree.map(lambda *pair: jnp.concatenate(pair, axis=-1), beam, _solved(model, parents[:r], at))
        return _best_distinct(space, both, width), random.advance(carry[1])

    first = Beam(
        *(jnp.repeat(jnp.asarray(part)[..., None], width, -1) for part in (x, objective, 0 * objective, weights))
    )
    first = first._replace(violation=jnp.where(np.arange(width) == 0, first.violation, np.inf))
    return lax.fori_loop(0, rounds, widen, (first, stream))[0]


def _without_reals(space: Space) -> Space:
    ends = {name: getattr(space, name)[space.reals :] for name in ("lower", "upper", "low", "high", "home")}
    return dataclasses.replace(space, reals=0, **ends)


def _solved(model: Model, reals: Array, positions: Array) -> Beam:
    """With the best reals near these, for each column of positions."""
    space, count = model.space, positions.shape[1]
    x = jnp.concatenate([reals, space.grid.value(positions)])
    if not space.reals:
        weights = jnp.zeros((1 + model.inequalities + model.equalities, count)).at[0].set(1)
        return Beam(*scoring.evaluate(model, x, jnp.ones(count, bool)).points, weights)
    end = interior_point.solve(model, Task(x, tuning.BEAM_BARRIER))
    return Beam(end.x, end.objective, jnp.minimum(end.breach, 1), end.multipliers)


def _best_distinct(space: Space, beam: Beam, width: int) -> Beam:
    factors = np.random.default_rng(0).integers(2**31, size=(space.discretes, 1), dtype=np.uint32) * 2 + 1
    positions = jnp.round(space.grid.position(beam.x[space.reals :])).astype(int).astype(np.uint32)
    hashes, place = stored(jnp.sum(factors * positions, axis=0, dtype=np.uint32)), np.arange(len(beam.objective))
    is_earlier = (place[:, None] < place) & (beam.violation < np.inf)[:, None]
    violation = jnp.where(jnp.any((hashes[:, None] == hashes) & is_earlier, axis=0), np.inf, beam.violation)
    kept = jnp.lexsort((beam.objective, violation))[:width]
    return jax.tree.map(lambda part: part[..., kept], beam._replace(violation=violation))
