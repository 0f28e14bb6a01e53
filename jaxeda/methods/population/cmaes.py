"""CMA-ES for reals, integers and labels, with a margin and restarts. `operators/covariance.py` has the update."""

import dataclasses
from collections.abc import Hashable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.core.arrays import either, filled
from jaxeda.core.random import Draws
from jaxeda.methods.population.base import PopulationAlgorithm
from jaxeda.methods.population.operators import covariance
from jaxeda.methods.population.operators.ranking import ranking
from jaxeda.model.coordinates import coordinates_of, positions
from jaxeda.model.model import Scores
from jaxeda.model.space import Space
from jaxeda.search import order
from jaxeda.search.base import State
from jaxeda.search.order import Points
from jaxeda.search.parameters import number, size

_OTHER_DRAWS = 1  # The part of a generation's random numbers that `accept` uses.


class Search(NamedTuple):
    population: Points  # The last generation.
    gaussian: covariance.Gaussian  # Its age is 0 while a fresh one is due.
    steps: Array
    best: Points  # Since the last (re)start.
    failures: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class CMAES(PopulationAlgorithm):
    """CMA-ES for mixed variables: a normal distribution learns the shape of the good points. See docs/algorithms.md.

    Attributes:
        population_size: λ. It stays the same after a restart, so that runs can go side by side.
        step_size: The first σ, as a share of each variable's range.
        margin: The least standard deviation of an integer, in steps of its grid.
        patience: The generations without progress that a restart waits for. None lets it grow with the variables.

    >>> CMAES(population_size=40).margin
    0.2
    """

    name: ClassVar[str] = "cmaes"

    population_size: int = size(24, 4)
    step_size: float = number(0.25, 1e-12, tune=(0.05, 0.5))
    margin: float = number(0.2, tune=(0.05, 0.4))
    patience: float | None = number(None)

    def start(self, space: Space) -> Search:
        members, zeros = filled((space.size, self.population_size)), filled(space.size)
        gaussian, failures = covariance.first_gaussian(zeros, zeros), filled((), 0, np.int32)
        return Search(order.unscored(members), gaussian, members.T, order.unscored(zeros), failures)

    def propose(self, space: Space, state: State, draws: Draws, axis_name: Hashable) -> tuple[State, Array]:
        search, within, shape = state.search, coordinates_of(space), (self.population_size, space.size)
        anywhere = within.low + (0.1 + 0.8 * draws.uniform(space.size)) * within.span
        mean = jnp.where(state.given & (state.generation == 0), positions(space, state.best.x[None])[0], anywhere)
        fresh = covariance.first_gaussian(mean, self.step_size * within.span)
        gaussian = either(search.gaussian.age == 0, fresh, search.gaussian)
        steps, at = covariance.sample(gaussian, within, draws.normal(*shape), draws.uniform(2, *shape))
        return state._replace(search=search._replace(gaussian=gaussian, steps=steps)), within.values(at).T

    def accept(self, space: Space, state: State, x: Array, scores: Scores, axis_name: Hashable) -> State:
        search, members = state.search, Points(x, scores.objective, scores.violation)
        ranked = ranking(scores.objective, covariance.tolerated(scores.violation))
        u = Draws(state.stream, _OTHER_DRAWS).uniform(*search.gaussian.labels.shape)
        at = positions(space, x.T[ranked])
        gaussian = covariance.updated(search.gaussian, coordinates_of(space), search.steps[ranked], at, self.margin, u)

        leader = members.take(order.first(members.objective, members.violation))
        is_progress = (search.gaussian.age == 0) | _improves(leader, search.best)
        failures = jnp.where(is_progress, 0, search.failures + 1)
        patience = 40 + 120 * space.size / self.population_size if self.patience is None else self.patience
        ends = (failures > patience) | ~jnp.isfinite(jnp.sum(gaussian.inverse_root) + jnp.sum(gaussian.scale))
        gaussian = gaussian._replace(age=jnp.where(ends, 0, gaussian.age))
        search = Search(members, gaussian, search.steps, search.best.replaced(is_progress, leader), failures)
        return state._replace(search=search, restarts=state.restarts + ends)


def _improves(new: Points, old: Points) -> Array:
    """By more than rounding."""
    least = 100 * np.finfo(new.objective.dtype).eps * jnp.abs(new.objective)
    return order.better(new._replace(objective=new.objective + least), old)
