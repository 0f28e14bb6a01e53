"""One generation of screening: EDAIImv over local optima. It samples, descends, selects, learns and restarts.

The population has islands. Each keeps a few distinct survivors, which go on descending, and samples each variable from
their histogram. The first island is home: it takes in the others' leaders, and never restarts. The others restart when
they stall, or when they come to the best point, which is a return.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.core import random
from jaxeda.core.arrays import either, filled, stored
from jaxeda.methods.screening import descent
from jaxeda.methods.screening.descent import Members
from jaxeda.methods.screening.options import Options
from jaxeda.model.model import Model
from jaxeda.nlp.first_order import GRADIENT_COST
from jaxeda.search.base import State
from jaxeda.search.order import Points
from jaxeda.search.stopping import Progress, Rule

ISLANDS, MEMBERS, SURVIVORS = 4, 16, 4  # The last two are of one island.
POPULATION = ISLANDS * MEMBERS
_NEAR, _LEVEL = 0.03, 1e-6  # Reals this share of their range apart are one point, as are merits this many units apart.
_SETTLED, _TIME_TO_SETTLE = 1e-4, 12  # How far a leader may be from feasible, as a share of the ranges, and by when.
_DRIFT, _AGE_TO_REST, _MOST_DRIFTS = 5e-4, 3, 2  # The first is a share of the merit.
_WAIT, _MOST_GENERATIONS = 50, 200

_PLACE, _ISLAND = np.arange(POPULATION) % MEMBERS, np.arange(POPULATION) // MEMBERS
_IS_AWAY = np.arange(ISLANDS) > 0


class Islands(NamedTuple):
    """The survivors have the island and the rank as their last axes."""

    survivors: Members
    merits: Array  # Infinite on an island that is to start afresh.
    ages: Array
    stalls: Array
    curvature: Array
    drifts: Array  # Generations in which the leader's merit proved wrong. The descent does not suit every model.
    progress: Progress  # Its work is in generations, and its trials are the searches that ended elsewhere.


def first_islands(model: Model) -> Islands:
    shape, zero = (ISLANDS, SURVIVORS), filled((), 0, int)
    survivors = Members(filled((model.space.size, *shape)), filled((model.inequalities + model.equalities, *shape)))
    each = filled(ISLANDS, 0, int)
    return Islands(
        survivors,
        filled(shape, np.inf),
        filled(shape),
        each,
        filled((3, model.space.size, 1)),
        zero,
        Progress(zero, zero, zero),
    )


def cost_of_a_generation(model: Model) -> int:
    return (
        POPULATION * (descent.ITERATIONS * GRADIENT_COST + 1)
        + (1 + ISLANDS * model.functions.curved) * (model.space.size + 1) * GRADIENT_COST
    )


def take_step(model: Model, options: Options, patience: Any, state: State) -> State:
    """`best` is home's leader, with its merit. Its violation is 0 once the search is sure of it, and otherwise 1."""
    before: Islands = state.search
    space, draws = model.space, random.Draws(state.stream, ahead=(4 * model.space.size + 3) * POPULATION)
    members, ages, relaxed = _sampled(model, options, state, draws)
    sharing = MEMBERS if model.functions.curved else POPULATION  # Linear constraints have the same slopes everywhere.
    scales = descent.scales_at(model, options, Members(*(part[:, ::sharing] for part in members)), before.curvature)
    scales = stored(descent.Scales(*(jnp.repeat(part, sharing, axis=1) if part.ndim == 2 else part for part in scales)))
    members = descent.descended(model, options, scales, members, relaxed, draws.uniform(space.discretes, POPULATION))
    merits, breaches = descent.merits(model, options, scales, members, ages)

    kept, generation = _selected(model, members.x, merits, ages, breaches <= _SETTLED), state.generation + 1
    survivors, merits, ages = stored((Members(*(part[:, kept] for part in members)), merits[kept], ages[kept]))
    islands = before._replace(survivors=survivors, merits=merits, ages=ages, curvature=scales.curvature)
    islands = _restarted(model, options, before, islands, scales.unit, generation)

    is_settled, is_reliable = breaches[kept[0, 0]] <= _SETTLED, islands.drifts < _MOST_DRIFTS + generation // 8
    rule, progress = Rule(_WAIT, 1, returns=options.returns, trials_per_return=options.misses), islands.progress
    has_waited, has_returned = rule.has_waited(progress, generation, patience), rule.has_returned(progress, patience)
    has_returned &= islands.stalls[0] >= patience * options.least_wait * space.size
    has_returned &= jnp.all(merits[0] >= merits[0, 0] - _DRIFT * jnp.abs(merits[0, 0]))  # A rival may yet settle.
    is_sure = is_settled & is_reliable & (has_returned | (has_waited & (progress.returns >= options.returns / 2)))
    is_hopeless = (~is_settled & (generation >= _TIME_TO_SETTLE)) | ~is_reliable | (merits[0, 0] == np.inf)
    evaluations = state.evaluations + cost_of_a_generation(model)
    is_spent = (evaluations + cost_of_a_generation(model) > state.budget) | (generation >= patience * _MOST_GENERATIONS)
    after = state._replace(
        best=Points(survivors.x[:, 0, 0], merits[0, 0], (~is_sure).astype(merits.dtype)),
        evaluations=evaluations,
        generation=generation,
        done=is_sure | is_hopeless | has_waited | is_spent,
        stream=random.advance(state.stream),
        search=islands,
    )
    return either(state.done, state._replace(search=islands), after)


def _restarted(model: Model, options: Options, before: Islands, now: Islands, unit: Array, at: Array) -> Islands:
    """The islands after generation `at`, with those marked that have stalled or returned."""
    leaders, merits, old = now.survivors.x[..., 0], now.merits[:, 0], before.merits[:, 0]

    def are_as(x: Array, merit: Array) -> Array:
        return _are_near(model, leaders, x) | (jnp.abs(merits - merit) < _LEVEL * unit)

    has_moved = stored(~are_as(before.survivors.x[..., 0], old) | (old == np.inf))
    stalls, is_back = jnp.where(has_moved, 0, now.stalls + 1), stored(are_as(leaders[:, :1], merits[0]) & _IS_AWAY)
    has_ended = stored(is_back | (_IS_AWAY & (stalls >= options.stall_limit)))
    rise, trace = merits[0] - old[0], _DRIFT * (jnp.abs(merits[0]) + 1e-3 * unit)
    is_at_rest = (now.ages[0, 0] > _AGE_TO_REST) & ~has_moved[0]
    return now._replace(
        merits=jnp.where(has_ended[:, None], np.inf, now.merits),
        stalls=stalls,
        drifts=now.drifts + (((rise > trace) & (at > _TIME_TO_SETTLE)) | (is_at_rest & (jnp.abs(rise) > trace))),
        progress=now.progress.after(at, has_moved[0], jnp.sum(has_ended & ~is_back), jnp.sum(is_back)),
    )


def _sampled(model: Model, options: Options, state: State, draws: random.Draws) -> tuple[Members, Array, Array]:
    """The members, their ages, and which of their discrete variables are relaxed.

    An island's first places hold its survivors, and home's last ones the other leaders. The very first has x0.
    """
    islands: Islands = state.search
    space, n, r = model.space, model.space.size, model.space.reals
    is_migrant = (_ISLAND == 0) & (_PLACE > MEMBERS - ISLANDS)
    home_of = np.where(is_migrant, _PLACE - MEMBERS + ISLANDS, _ISLAND) * SURVIVORS
    is_new = jnp.where(is_migrant, state.generation == 0, jnp.repeat(islands.merits[:, 0] == np.inf, MEMBERS))
    is_old = ((_PLACE < SURVIVORS) | is_migrant) & ~is_new
    own = home_of + np.where(_PLACE < SURVIVORS, _PLACE, 0)
    u_parents, u_mutation, u_values = draws.uniform(3, n, POPULATION)
    u_rate, u_relaxed, u_variable = draws.uniform(3, POPULATION)

    # Half of the members draw a survivor for each variable, and half draw one for all. The best are the likeliest.
    ranks = jnp.floor(SURVIVORS * jnp.where(_PLACE % 2, u_parents[0], u_parents) ** 2)
    ranks = stored(jnp.where(is_old, own - home_of, ranks))
    x, multipliers = (part.reshape(len(part), ISLANDS * SURVIVORS) for part in islands.survivors)
    parents = jnp.select([ranks == k for k in range(SURVIVORS)], [x[:, home_of + k] for k in range(SURVIVORS)])

    rate = jnp.maximum(n * options.highest_mutation, 1) ** u_rate / n
    is_mutated = ~is_old & ((u_mutation < rate) | (np.arange(n)[:, None] == jnp.floor(n * u_variable)))
    is_binary = jnp.concatenate([np.zeros(r, bool), space.grid.count == 2])[:, None]
    others = jnp.where(is_binary & ~is_new, (space.lower + space.upper)[:, None] - parents, space.uniform(u_values))
    x = jnp.where(is_mutated | is_new, others, parents)
    is_given = state.given[:, None] & (np.arange(POPULATION) < 2) & (state.generation == 0)
    x = jnp.where(is_given, state.best.x[:, None], x)
    is_held = jnp.where(is_new, is_given, is_mutated)
    relaxed = ~is_held & (~is_old & (u_relaxed < options.relaxed) if r else True)
    ages = jnp.where(is_old, islands.ages.ravel()[own] + 1, 1)
    return stored((Members(x, jnp.where(is_new, 0, multipliers[:, own])), ages, relaxed[r:]))


def _are_near(model: Model, a: Array, b: Array) -> Array:
    space = model.space
    reach = _NEAR * (space.high - space.low) * (np.arange(space.size) < space.reals)
    return jnp.all(jnp.abs(a - b) <= reach.reshape(-1, *[1] * (a.ndim - 1)), axis=0)


def _selected(model: Model, x: Array, merits: Array, ages: Array, is_settled: Array) -> Array:
    """The columns of each island's best distinct members, in order. Ranks are counted, which is quicker than a sort.

    Of two copies the older stays. The best that is settled leads. A choice that is only just infeasible would
    otherwise take the lead again and again.
    """
    shape, is_earlier = (ISLANDS, MEMBERS), np.tri(MEMBERS, k=-1, dtype=bool)
    x, merits, ages = x.reshape(-1, *shape), merits.reshape(shape), jnp.where(merits < np.inf, ages, 0).reshape(shape)

    def precede(keys: Array, if_equal: Any) -> Array:
        """For each pair, whether the second comes before the first."""
        return jnp.where(keys[:, None] == keys[..., None], if_equal, keys[:, None] < keys[..., None])

    are_near = stored(_are_near(model, x[..., None], x[:, :, None]))
    is_copy = stored(jnp.any(are_near & precede(-ages, precede(merits, is_earlier)), axis=-1))
    eligible = jnp.where(is_settled.reshape(shape) & ~is_copy, merits, np.inf)
    classes = stored(jnp.where((eligible == eligible.min(axis=1, keepdims=True)) & (eligible < np.inf), -1, is_copy))
    ranks = stored(jnp.sum(precede(classes, precede(merits, is_earlier)), axis=-1, dtype=np.int32))
    columns = np.arange(POPULATION, dtype=np.int32).reshape(ISLANDS, 1, MEMBERS)
    return stored(jnp.sum(jnp.where(ranks[:, None] == np.arange(SURVIVORS)[:, None], columns, 0), axis=-1))
