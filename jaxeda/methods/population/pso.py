"""PSOmv (Wang, Zhang and Zhou 2021), pieced together from second-hand descriptions: see docs/algorithms.md."""

import dataclasses
from collections.abc import Hashable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxeda.core.arrays import columns, filled, stored
from jaxeda.core.random import Draws
from jaxeda.methods.population.base import PopulationAlgorithm
from jaxeda.methods.population.operators import bounds, learning_histogram, swarm
from jaxeda.methods.population.operators.ranking import ranking
from jaxeda.model.model import Scores
from jaxeda.model.space import Space
from jaxeda.search import order
from jaxeda.search.base import State
from jaxeda.search.order import Points
from jaxeda.search.parameters import number, reading, size


class Search(NamedTuple):
    """The swarm. `means` is (w, α), and `drawn` is each particle's pair in this generation."""

    population: Points  # The personal bests.
    position: Array
    velocity: Array
    memory: Array
    means: Array
    drawn: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class PSOmv(PopulationAlgorithm):
    """A particle swarm for the real variables, with a learning histogram for the discrete ones.

    Attributes:
        population_size: N.
        acceleration: c.
        learning_rate: γ, which is 1 − α.
        inertia: The first mean of w.
        adaptation_rate: How far the means of w and α move, each generation, to the values that improved a particle.
        learning: "fixed" keeps γ, and "adaptive" has each particle draw its own around a mean that starts there.
        pull: Whether the velocity's random factor is drawn for each "variable", or once for a "particle".
        bounds: What a value does beyond a bound: "reflect", "clip", "redraw" uniformly, or "stay" where it was. All
            but the first also lose their velocity.
    """

    name: ClassVar[str] = "psomv"

    population_size: int = size(300, 2)
    acceleration: float = number(1.5299, tune=(0.5, 2.5))
    learning_rate: float = number(0.0125, 0, 1, tune=(0.001, 1))
    inertia: float = number(0.5, 0, 1, tune=(0.1, 0.9))
    adaptation_rate: float = number(0.1, 0, 1, tune=(0, 0.5))
    learning: str = reading("fixed", ("fixed", "adaptive"), earlier=("adaptive", "fixed"))
    pull: str = reading("particle", ("particle", "variable"), earlier=("variable", "particle"))
    bounds: str = reading("redraw", bounds.REPAIRS, earlier=("reflect", "redraw"))

    def start(self, space: Space) -> Search:
        members = filled((space.size, self.population_size))
        means = (filled(2) + [1, 0]) * self.inertia + (filled(2) + [0, 1]) * (1 - self.learning_rate)
        memory, reals = learning_histogram.uniform_memory(space.grid), members[: space.reals]
        return Search(order.unscored(members), reals, reals, memory, means, filled((2, self.population_size)))

    def propose(self, space: Space, state: State, draws: Draws, axis_name: Hashable) -> tuple[State, Array]:
        search: Search = state.search
        r, count, bests, grid = space.reals, self.population_size, search.population, space.grid
        ranked = ranking(bests.objective, bests.violation)
        drawn = self._coefficients(search.means, draws)
        guides = columns(bests.x[:r], swarm.guides(ranked, draws.uniform(count)))
        x, velocity = self._moved(space, search, guides, drawn[0], draws)
        u, memory = draws.fine_uniform(grid.largest_count, space.size, count), search.memory
        fresh = state.generation == 0
        x = stored(jnp.where(fresh, space.uniform_reals(u[:r]), x))
        if space.discretes:
            elite, shape = columns(bests.x[r:], ranked[: count // 2]), (space.discretes, count)
            remembered = learning_histogram.sample_memory(memory, grid, draws.uniform(*shape), u[r:])
            discrete = learning_histogram.sample_mixture(elite, remembered, 1 - drawn[1], draws.uniform(*shape))
            memory = learning_histogram.learn(memory, grid, elite, 1 - search.means[1], draws.uniform(*memory.shape))
            x = jnp.concatenate([x, stored(jnp.where(fresh, grid.uniform(u[r:]), discrete))])
        search = search._replace(
            velocity=jnp.where(fresh, 0, velocity), memory=jnp.where(fresh, search.memory, memory), drawn=drawn
        )
        return state._replace(search=search), x

    def _coefficients(self, means: Array, draws: Draws) -> Array:
        """Each particle's (w, α). Noise is expensive, and XLA leaves out a row that is cut off."""
        count = self.population_size
        noise = draws.cauchy(2, count), draws.normal(2, count), draws.uniform(2, count)
        if self.learning == "adaptive":
            return swarm.around(means, *noise)
        inertia = stored(swarm.around(means[:1], *(part[:1] for part in noise)))
        return jnp.concatenate([inertia, jnp.full_like(inertia, means[1])])

    def _moved(self, space: Space, search: Search, guides: Array, inertia: Array, draws: Draws) -> tuple[Array, Array]:
        """The particles' reals and velocities."""
        u = draws.uniform(space.reals if self.pull == "variable" else 1, self.population_size)
        velocity = swarm.velocity(search.velocity, search.position, guides, inertia, self.acceleration, u)
        aim = stored(search.position + velocity)
        x = bounds.repaired(self.bounds, aim, search.position, space, draws)
        return x, velocity if self.bounds == "reflect" else jnp.where(x == aim, velocity, 0)

    def accept(self, space: Space, state: State, x: Array, scores: Scores, axis_name: Hashable) -> State:
        search: Search = state.search
        moved, fresh = Points(x, scores.objective, scores.violation), state.generation == 0
        improved = stored(order.better(moved, search.population))
        search = search._replace(
            population=search.population.replaced(fresh | improved, moved),
            position=x[: space.reals],
            means=swarm.adapted(search.means, search.drawn, improved & ~fresh, self.adaptation_rate),
        )
        return state._replace(search=search)
