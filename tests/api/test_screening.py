"""The first stage of a batch, against closed forms and brute force."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda import Binary, Discrete, Integer, Problem, Real
from jaxeda.api import batch
from jaxeda.model import simd
from jaxeda.model.problem import flat_of
from jaxeda.run import queues

pytestmark = pytest.mark.usefixtures("unoptimised")
DATA = np.random.default_rng(0).uniform(0.5, 1.5, (24, 50))


@pytest.fixture
def stages(monkeypatch):
    """The names of the algorithms whose programs are asked for."""
    seen, prepared = [], queues.Queues._prepared
    monkeypatch.setattr(queues.Queues, "_prepared", lambda *a: seen.append(a[0]._plan.algorithm.name) or prepared(*a))
    return seen


def plants(most):
    return Problem(
        {"x": Real(0, most, 5), "z": Binary(5)},
        lambda v, p: p[:5] @ v["x"] ** 2 + 3 * p[5:10] @ v["z"],
        lambda v, p: [4 - v["x"].sum(), v["x"] - most * v["z"]],
    )


def best_plants(data):
    """The open plants share a demand of 4 in inverse proportion to their slopes."""
    z = np.array(list(itertools.product([0, 1], repeat=5)))[1:]
    return np.min(16 / (z @ (1 / data[:, :5].T)) + 3 * z @ data[:, 5:10].T, axis=0)


@pytest.mark.quick
def test_easy_instances_end_after_their_polish_on_any_count_of_cores(stages, monkeypatch):
    found = jaxeda.solve_batch(plants(4), DATA)
    np.testing.assert_allclose(found.objective, best_plants(DATA), rtol=1e-7)
    assert stages == ["screening", "local solve"] and set(found.status) == {"no_improvement"}
    monkeypatch.setattr(batch, "cores", lambda: 5)
    again = jaxeda.solve_batch(plants(4), DATA)
    assert np.array_equal(again.x["x"], found.x["x"]) and np.array_equal(again.evaluations, found.evaluations)


def test_a_big_m_leaves_doubt_which_branching_settles_and_a_failing_instance_changes_no_other(stages):
    data = np.vstack([DATA[:5], np.full(50, np.nan)])
    found = jaxeda.solve_batch(plants(1000), data)
    np.testing.assert_allclose(found.objective[:5], best_plants(DATA[:5]), rtol=1e-6)
    assert stages[-1] == "hybrid" and found.status[5] == "no_finite_point"
    assert np.array_equal(jaxeda.solve_batch(plants(1000), DATA[:6]).objective[:5], found.objective[:5])


def test_it_keeps_a_budget_and_with_no_time_compiles_no_second_stage(stages):
    hurried = jaxeda.solve_batch(plants(1000), DATA, time_limit=0)
    assert "hybrid" not in stages and hurried.evaluations.all() and "no_improvement" not in hurried.status
    limited = jaxeda.solve_batch(plants(1000), DATA[:2], jaxeda.Hybrid(patience=1e6), max_evaluations=400_000)
    assert limited.plan.method.startswith("screening") and np.all(limited.evaluations <= 400_000)
    assert set(limited.status) == {"evaluation_limit"}


def test_an_answer_is_no_worse_than_x0_in_a_well_that_no_descent_would_stay_in():
    problem = Problem(
        {"x": Real(-10, 10, 3), "size": Discrete([0.5, 2, 7])},
        lambda v, p: v["x"] @ v["x"] + v["size"] - 500 * jnp.exp(-1e4 * jnp.sum((v["x"] - 7 * p[0]) ** 2)),
    )
    starts = np.repeat(7 * DATA[:3, :1], 3, axis=1).clip(-10, 10)
    found = jaxeda.solve_batch(problem, DATA[:3], x0={"x": starts, "size": 2})
    assert np.all(found.objective <= np.sum(starts**2, axis=1) + 2 - 500)


def test_knapsacks_with_no_reals_match_brute_force(stages):
    problem = Problem(
        {"a": Binary(11), "b": Binary(11)},
        lambda v, p: p[:11] @ v["a"] + p[11:22] @ v["b"] + 0.3 * v["a"][0] * v["a"][1],
        lambda v, p: p[22:33] @ v["a"] + p[33:44] @ v["b"] - 7,
        maximize=True,
    )
    half, best = np.arange(2**11)[:, None] >> np.arange(11) & 1, []
    for p in DATA[:8]:
        worth = (half @ p[:11] + 0.3 * half[:, 0] * half[:, 1])[:, None] + half @ p[11:22]
        best.append(worth[(half @ p[22:33])[:, None] + half @ p[33:44] <= 7].max())
    np.testing.assert_allclose(jaxeda.solve_batch(problem, DATA[:8]).objective, best)
    assert stages[0] == "screening"


@pytest.mark.quick
@pytest.mark.parametrize(
    "objective",
    [
        lambda v: jnp.sin(40 * v["x"][0]) * jnp.cos(v["x"][2] - 900) + v["n"],
        lambda v: jnp.sum((v["x"] + 3) ** 0.6) + v["x"][1] ** 3.0 + v["x"][0] ** 2.0 + 2.0 ** v["x"][2],
        lambda v: v["x"][::2] @ v["x"][1:] * v["n"] + v["x"][-1:].sum() + v["y"][1, 0],
        lambda v: v["n"],
    ],
)
def test_the_vectorised_rows_and_gradients_are_jaxs_own(objective, x64):
    variables = {"x": Real(-2, 2, 3), "y": Real(0, 1, (2, 2)), "n": Integer(0, 5)}
    model = flat_of(Problem(variables, objective, lambda v: [v["x"] * v["n"], v["x"][1], jnp.ones(())])).model()
    x, weights = np.random.default_rng(0).uniform(-2, 2, (2, 8, 9))
    rows, gradients = simd.linearised(model.functions.flat_jaxpr, model.data, jnp.asarray(x))
    expected, pull_back = jax.vjp(model.rows, x)
    np.testing.assert_allclose(rows, expected, atol=1e-11)
    np.testing.assert_allclose(gradients(jnp.asarray(weights[:6])), pull_back(weights[:6])[0], atol=1e-10)


def test_a_batch_of_large_algebra_is_solved_and_proved_as_single_solves_are():
    worth = np.random.default_rng(0).uniform(1, 2, (3, 120))
    problem = Problem({"b": Binary(120)}, lambda v, p: p @ v["b"], lambda v, p: v["b"].sum() - 3, maximize=True)
    found = jaxeda.solve_batch(problem, worth)
    np.testing.assert_allclose(found.objective, np.sort(worth)[:, -3:].sum(axis=1))
    assert found.optimal.all() and found[2].x["b"].sum() == 3
    late = jaxeda.solve_batch(problem, worth, time_limit=0, runs=2)
    assert list(late.status) == ["time_limit"] * 3 and not late.evaluations.any()


def test_many_runs_of_a_solve_give_the_same_answers_on_any_count_of_cores(bowl, monkeypatch):
    found = []
    for count in (1, 3):
        monkeypatch.setitem(jaxeda.solve.__globals__, "cores", lambda count=count: count)
        found.append(jaxeda.solve(bowl, "edaiimv", args=(0.3, 1.2), runs=18, max_evaluations=500).runs.x["x"])
    assert np.array_equal(*found) and len(set(found[0])) == 18
