"""Each operator of the paper against its equation, worked separately."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxeda import Integer, Real
from jaxeda.core import random
from jaxeda.core.scopes import float64
from jaxeda.methods.population.operators import (
    adaptive_histogram,
    bounds,
    epsilon,
    learning_histogram,
    mutation,
    repulsion,
)
from jaxeda.methods.population.operators.ranking import better_half, ranking
from jaxeda.model.space import space_of
from jaxeda.search import order
from jaxeda.search.order import Points

pytestmark = pytest.mark.usefixtures("x64")
MANY = 40_000


def uniform(seed, *shape):
    return jnp.asarray(np.random.default_rng(seed).random(shape))


def assert_frequencies(counts, weights):
    counts, weights = np.asarray(counts), np.asarray(weights, float)
    assert not counts[weights == 0].any()
    assert stats.chisquare(counts[weights > 0], weights[weights > 0] / weights.sum() * counts.sum()).pvalue > 1e-4


@pytest.mark.parametrize("members", [2, 3, 7, 8])
def test_the_promising_range_is_equations_7_and_8(members):
    parents = np.random.default_rng(0).uniform(0, 10, (30, members)).round()
    s = np.sort(parents)
    left, right = adaptive_histogram.promising_range(jnp.asarray(parents), 0.0, 10.0)
    np.testing.assert_allclose(left, np.maximum(s[:, 0] - 0.5 * (s[:, 1] - s[:, 0]), 0))
    np.testing.assert_allclose(right, np.minimum(s[:, -1] + 0.5 * (s[:, -1] - s[:, -2]), 10))


@pytest.mark.parametrize(
    ("low", "edges", "weights"), [(0, [0, 2, 4, 6, 8, 12], [2, 1, 3, 1, 2]), (2, [0, 2, 4, 6, 8, 12], [0, 1, 3, 1, 2])]
)
def test_bins_are_drawn_by_weight_and_uniformly_inside(low, edges, weights):
    parents = jnp.array([[3.0, 5.0, 5.0, 5.0, 7.0]])  # Their range is [2, 8].
    x = adaptive_histogram.sample(parents, space_of([Real(low, 12)]), 3, 2.0, uniform(1, 1, MANY), uniform(2, 1, MANY))
    halves = np.interp(np.arange(0, 5.5, 0.5), range(6), edges)
    assert_frequencies(np.histogram(x, halves)[0], np.repeat(weights, 2))


def test_the_mixture_is_equation_19():
    grid, parents = space_of([Integer(0, 3)]).grid, jnp.array([[1.0, 1.0, 1.0, 3.0]])
    x = learning_histogram.sample_mixture(parents, grid.uniform(uniform(1, 1, MANY)), 0.6, uniform(2, 1, MANY))
    assert_frequencies(np.bincount(np.asarray(x[0], int)), 0.4 / 4 + 0.6 * np.array([0, 3, 0, 1]) / 4)


@pytest.mark.parametrize("values", [4, 100, 200, 4000])  # Each way to use a table, and a pool of draws.
def test_the_cumulative_histogram_is_equation_12(values):
    grid, quarter = space_of([Integer(0, values - 1, shape=MANY // 40)]).grid, values // 4
    memory, expected = learning_histogram.uniform_memory(grid), np.full(4, 0.25)
    for seed, (rate, parents) in enumerate([(0.5, [0, 0, 1, 3]), (0.25, [2, 2, 2, 3])]):
        members = jnp.tile(jnp.array(parents, float) * quarter, (len(memory), 1))
        memory = learning_histogram.learn(memory, grid, members, rate, uniform(seed, *memory.shape))
        expected = (1 - rate) * expected + rate * np.bincount(parents, minlength=4) / 4
    x = learning_histogram.sample_memory(memory, grid, uniform(5, len(memory), 40), uniform(6, len(memory), 40))
    assert_frequencies(np.bincount(np.asarray(x, int).ravel() // quarter), expected)


def test_mutation_is_equations_14_and_15_with_reflection():
    mutant = mutation.mutate(jnp.array([[1.0, 7.0, -30.0]]), jnp.array([3.0]), 0.2, 0.8, jnp.array([[0.5, 1.0, 0.5]]))
    np.testing.assert_allclose(mutant, [[3 + 0.5 * 2, 3 - 0.8 * 4, 3 + 0.5 * 33]])
    np.testing.assert_allclose(bounds.reflect(mutant, jnp.array([0.0]), jnp.array([5.0])), [[4, 0.2, 0]])


def test_epsilon_is_equations_17_and_18():
    assert epsilon.initial_level(jnp.arange(50.0) + 1) == 10
    levels = [float(epsilon.level(8.0, age, 100.0, 3.0)) for age in (0, 50, 100, 150)]
    assert levels == pytest.approx([8, 1, 0, 0])


scores = st.lists(
    st.tuples(st.sampled_from([0, 1e-300, 0.5, 2, np.inf]), st.sampled_from([-3, -0.0, 0.0, 1, 1 + 2e-16, 1 + 4e-16])),
    min_size=12,
    max_size=12,
)


@pytest.mark.quick
@pytest.mark.parametrize("repeats", [1, 25, 50])  # Counting in 8 bits and in 9, and sorting.
@given(scores, st.sampled_from([0, 0.5]))
def test_the_epsilon_order_is_equation_16(repeats, pairs, level):
    pairs = [(phi, f if phi <= level else round(f, 9)) for phi, f in pairs] * repeats  # As `ranking` allows.
    expected = sorted(range(len(pairs)), key=lambda i: (0 if pairs[i][0] <= level else pairs[i][0], pairs[i][1]))
    with float64():
        violation, objective = np.array(pairs, float).T
        relaxed = epsilon.relaxed(violation, level)
        assert jax.jit(ranking)(objective, relaxed).tolist() == expected
        assert jax.jit(order.first)(objective, relaxed) == expected[0]


@pytest.mark.parametrize("count", [2, 7, 100, 256, 257, 512, 513])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_ranking_holds_for_extreme_values_and_puts_nan_last(count, dtype):
    random, huge = np.random.default_rng(count), np.finfo(dtype).max
    violation = random.choice([0, 0, 1, huge, np.inf], count).astype(dtype)
    objective = random.choice([-huge, -1, 0, 1, huge], count).astype(dtype)
    objective = np.where(violation == np.inf, random.choice([np.inf, np.nan], count), objective).astype(dtype)
    with float64():
        ranked = jax.jit(ranking)(objective, violation)
    assert ranked.tolist() == np.lexsort((objective, violation)).tolist()


@pytest.mark.parametrize(("half", "dtype"), [(2, float), (7, np.float32), (50, float), (128, float), (129, float)])
def test_the_better_half_is_that_of_a_sort_whether_or_not_the_parents_are_in_order(half, dtype):
    random = np.random.default_rng(half)
    violation = random.choice([0, 0, 1, 2, np.inf], (40, 2 * half)).astype(dtype)
    objective = random.integers(-half, half, violation.shape).astype(dtype)
    violation[0, :half], violation[1, half:] = np.inf, np.inf  # The offspring do well, and then badly.
    violation[0, half:], violation[1, :half] = 0, 0
    parents = np.lexsort((objective[:30, :half], violation[:30, :half]))
    for part in (objective, violation):
        part[:30, :half] = np.take_along_axis(part[:30], parents, axis=1)
    expected = np.lexsort((objective, violation))[:, :half]
    batched = jax.jit(jax.vmap(lambda f, phi: better_half(f, phi, "run"), axis_name="run"))
    for rows in np.arange(40).reshape(2, 20):  # All in order, and then only some.
        np.testing.assert_array_equal(batched(objective[rows], violation[rows]), expected[rows])


def test_a_generation_fails_by_equation_21():
    leaders = Points(None, jnp.array([1.0, 0.0, 2.0, 2.0]), jnp.array([1.0, 2.0, 0.0, 2.0]))
    assert repulsion.fails(leaders, Points(None, 1.0, 1.0)).tolist() == [True, False, False, True]


def test_the_archive_holds_whole_vectors_and_forgets_the_oldest():
    archive, members = repulsion.empty_archive(2, 2), jnp.array([[0.0, 1, 3, 5, 1], [0, 2, 4, 6, 4]])
    held = [repulsion.holds(archive, members).tolist()]
    for k in (1, 2, 3):
        archive = repulsion.added(archive, members[:, k], jnp.array(True))
        held.append(repulsion.holds(archive, members).tolist())
    assert held == [[0, 0, 0, 0, 0], [0, 1, 0, 0, 0], [0, 1, 1, 0, 0], [0, 0, 1, 1, 0]]


@pytest.mark.parametrize("kind", ["uniform", "norm", "cauchy"])
def test_draws_have_their_distribution(kind):
    draws = random.Draws(random.stream_of(np.array([0, 1], np.uint32)))
    assert stats.kstest(getattr(draws, kind.replace("norm", "normal"))(MANY), kind).pvalue > 1e-4


def test_normal_and_cauchy_draws_are_their_formulas_of_uniform_ones():
    draws, twin = (random.Draws(random.stream_of(np.array([0, 2], np.uint32))) for _ in range(2))
    u, v, w = (np.asarray(twin.uniform(MANY)) for _ in range(3))
    np.testing.assert_allclose(draws.normal(MANY), np.sqrt(-2 * np.log1p(-u)) * np.cos(2 * np.pi * v), atol=1e-14)
    np.testing.assert_allclose(draws.cauchy(MANY), np.tan(np.pi * (w - 0.5)), rtol=1e-9)


@pytest.mark.parametrize("values", [1, 2, 32, 33, 65, 451, 1024])
def test_a_table_is_sampled_by_the_inverse_of_its_running_sum(values):
    grid, u = space_of([Integer(0, values - 1, shape=2)]).grid, uniform(0, 2, 300)
    table = np.random.default_rng(values).integers(0, 3, (2, values)) + (np.arange(values) == values // 2)
    expected = [np.searchsorted(row.cumsum(), own * row.sum(), "right") for row, own in zip(table, u, strict=True)]
    np.testing.assert_array_equal(learning_histogram.sample_memory(jnp.asarray(table, float), grid, u, u), expected)


def test_draws_are_independent_across_calls_parts_generations_and_keys():
    stream, other = (random.stream_of(np.array([0, seed], np.uint32)) for seed in (0, 1))
    draws = random.Draws(stream)
    first = draws.uniform(MANY)
    for second in (draws, random.Draws(stream, 1), random.Draws(random.advance(stream)), random.Draws(other), None):
        partner = jnp.roll(first, 1) if second is None else second.uniform(MANY)
        assert_frequencies(np.histogram2d(first, partner, 10, [[0, 1]] * 2)[0].ravel(), np.ones(100))
