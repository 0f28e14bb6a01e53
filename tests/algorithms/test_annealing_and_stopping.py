"""The hybrid's walkers, its shared tree and its stopping rule, against brute force. Most of it runs in NumPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda import Binary, Categorical, Discrete, Integer, Permutation, Problem, Real
from jaxeda.core.arrays import on_host, stored
from jaxeda.core.random import Draws
from jaxeda.methods.branch_and_bound import moves
from jaxeda.model.problem import flat_of
from jaxeda.model.space import space_of
from jaxeda.run import host_model
from jaxeda.search.base import engine_of

pytestmark = pytest.mark.usefixtures("x64")


def searched(problem, seed=0, patience=1.0, x0=None, steps=np.inf):
    """The last state of the pure step, with the lanes that it has when it is compiled."""
    flat, engine = flat_of(problem), engine_of(jaxeda.Hybrid(patience=patience))
    model = engine.prepared(flat.model())
    state = engine.first_state(model, np.uint32([seed, 7]), 10**9, flat.start_from(x0))
    model = host_model.of(model, host_model.read(model).tape)
    with on_host():
        while not state.done and state.generation < steps:
            state = engine.step(model, state, None)
    return state


def test_moves_keep_every_kind_of_variable_valid_and_reach_all_its_values():
    listed = [0.5, 2, 7]
    space = space_of(
        [Real(-1, 2), Integer(-2, 3), Integer(4, 5), Discrete(listed), Categorical([*"abc"]), Permutation(4)]
    )
    with on_host():
        at, seen = np.array([[0.0, 0, 4, 0, 0, 0, 1, 2, 3]] * 8).T, []
        plans, bounds = moves.planned(space, Draws(np.uint32([1, 2])), 400, 8), moves.bounds_of(space)
        for k in range(400):
            seen.append(moves.values_at(space, at := moves.made(space, at, plans, k, bounds)))
    x = np.concatenate(seen, axis=1)
    assert (x[0].min(), x[0].max()) == (-1, 2)
    assert [sorted(set(row)) for row in x[1:5]] == [[-2, -1, 0, 1, 2, 3], [4, 5], listed, [0, 1, 2]]
    assert set(map(tuple, x[5:].T)) == set(itertools.permutations(range(4)))


def plants(seed, most=4.0):
    """With no capacity in the way, the open plants share a demand of 4 in inverse proportion to their slopes."""
    slopes, charges = np.random.default_rng(seed).uniform(0.5, 1.5, (2, 5))
    problem = Problem(
        {"x": Real(0, 4, 5), "z": Binary(5)},
        lambda v: slopes @ v["x"] ** 2 + 3 * charges @ v["z"],
        lambda v: [4 - v["x"].sum(), v["x"] - most * v["z"]],
    )
    z = np.array(list(itertools.product([0, 1], repeat=5)))[1:]
    return problem, np.min(16 / (z @ (1 / slopes)) + 3 * z @ charges)


@pytest.mark.parametrize("seed", range(4))
def test_a_convex_model_stops_at_its_optimum_when_the_tree_closes(seed):
    problem, best = plants(seed)
    state = searched(problem, seed)
    assert state.best.objective == pytest.approx(best, rel=1e-6)
    assert state.search.evidence.looks_convex and state.generation < 40


def test_a_tree_that_a_big_m_closes_too_soon_is_not_believed():
    problem, best = plants(0, most=1e6)
    for seed in range(4):  # About one search in five misses this optimum.
        state = searched(problem, seed, patience=2)
        assert not state.search.evidence.looks_convex
        if state.best.objective < best * (1 + 1e-6):
            break
    assert state.best.objective == pytest.approx(best, rel=1e-6)


def test_a_knapsack_of_eighteen_matches_brute_force_and_patience_buys_more_returns():
    worth, weights = np.random.default_rng(3).uniform(1, 2, (2, 18))
    problem = Problem(
        {"z": Binary(18)}, lambda v: -worth @ v["z"] + 0.1 * v["z"][0] * v["z"][1], lambda v: weights @ v["z"] - 11
    )
    z = np.arange(2**18)[:, None] >> np.arange(18) & 1
    best = np.min((-z @ worth + 0.1 * z[:, 0] * z[:, 1])[z @ weights <= 11])
    usual, patient = searched(problem), searched(problem, patience=3)
    assert usual.best.objective == pytest.approx(best) == patient.best.objective
    assert 8 <= usual.search.evidence.progress.returns < 24 <= patient.search.evidence.progress.returns


@pytest.mark.parametrize("seed", range(3))
def test_searches_that_end_on_a_plateau_are_no_evidence(seed):
    problem = Problem({"x": Real(-10, 10, 3)}, lambda v: 1 - jnp.exp(-2 * jnp.sum((v["x"] - 6) ** 2)))
    assert searched(problem, seed).best.objective < 1e-8


def test_a_small_budget_does_better_than_as_many_uniform_points():
    random = np.random.default_rng(0)
    pairs, uniform = random.normal(size=(40, 40)), random.integers(2, size=(2000, 40))
    problem = Problem({"b": Binary(40)}, lambda v: v["b"] @ pairs @ v["b"])
    result = jaxeda.solve(problem, jaxeda.Hybrid(master_problems=False), max_evaluations=2000)
    assert result.evaluations <= 2000 and result.objective < np.sum(uniform @ pairs * uniform, axis=1).min()


def test_a_good_x0_is_solved_first_even_if_it_is_slightly_infeasible():
    """The well at 7.3 is too narrow for a sample to find in a few steps."""
    problem = Problem(
        {"x": Real(-10, 10, 4), "n": Integer(0, 30)},
        lambda v: 1e-3 * v["x"] @ v["x"] - 5 * jnp.exp(-4 * jnp.sum((v["x"] - 7.3) ** 2) - (v["n"] - 17) ** 2),
        lambda v: v["x"][0] - 7.35,
    )
    assert searched(problem, x0={"x": [7.4, 7.2, 7.3, 7.3], "n": 17}, steps=5).best.objective < -4.7
    assert searched(problem, steps=5).best.objective > -1


@pytest.mark.parametrize(
    "constraint, is_curved",
    [
        (lambda x: [np.ones((2, 3)) @ x / 2 - 1, jnp.cumsum(x)[::-1] * 3], False),
        (lambda x: [x[0], x[1] * x[2]], True),
        (lambda x: 1 / x.sum(), True),
        (lambda x: jnp.abs(x), True),
    ],
)
def test_only_curved_constraints_get_a_second_order_correction(constraint, is_curved):
    problem = Problem({"x": Real(1, 2, 3)}, lambda v: jnp.sin(v["x"]).sum(), lambda v: constraint(v["x"]))
    assert flat_of(problem).model().functions.curved == is_curved


@pytest.mark.quick
def test_the_barrier_changes_no_value_or_derivative_and_is_nothing_on_a_gpu():
    def plain(x, keep=lambda x: x):
        return jnp.sum(keep(jnp.sin(x)) * x)

    x, kept = np.arange(6.0).reshape(2, 3), lambda x: plain(x, stored)
    for transformed in jax.jit, jax.vmap, jax.grad, jax.hessian:
        np.testing.assert_allclose(jax.jit(transformed(kept))(x), transformed(plain)(x), atol=1e-12)
    on_a_gpu = jax.jit(kept).trace(x).lower(lowering_platforms=("cuda",)).as_text()
    assert "optimization_barrier" not in on_a_gpu and "inlineable" not in on_a_gpu
