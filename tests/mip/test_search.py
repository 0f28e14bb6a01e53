import itertools
import os
import signal
import threading
import time

import jax.numpy as jnp
import numpy as np
import pytest
from combinatorial import MODELS
from long_waits import convex_fit
from scipy import optimize

import jaxeda
from jaxeda import Binary, Permutation, Problem, Real
from jaxeda.methods.registry import ALGORITHMS
from jaxeda.results.multipliers import marginals_at

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.fixture(scope="module")
def rugged():
    """Large enough for the MIP search to search alone, and with no proof to end the search."""
    wanted = np.random.default_rng(1).uniform(0, 3, 60)
    return Problem(
        {"x": Real(0, 3, 60), "z": Binary(60)},
        lambda v: jnp.sum((v["x"] - wanted) ** 2 + jnp.sin(3 * v["x"]) * jnp.roll(v["x"], 1) / 3 + v["z"]),
        lambda v: [v["x"] - 3 * v["z"], v["z"].sum() - 25],
    )


@pytest.mark.parametrize("name", ["tour as permutation", "tour as labels", "charges", "lot sizing", "facilities"])
def test_combinatorial_models_reach_their_optimum(name):
    problem = MODELS[name]
    result = jaxeda.solve(problem, target=problem.best_known + 0.006 if "tour" in name else None)
    assert result.feasible and result.objective == pytest.approx(problem.best_known, abs=0.006)
    assert result.optimal == ("tour" not in name)


@pytest.mark.parametrize("name", [name for name in ALGORITHMS if name != "hybrid"][::2])
def test_a_permutation_works_with_the_published_algorithms(name):
    cost = np.random.default_rng(2).random((5, 5))
    problem = Problem({"p": Permutation(5)}, lambda v: jnp.asarray(cost)[jnp.arange(5), v["p"]].sum())
    result = jaxeda.solve(problem, name, max_evaluations=5000)
    assert result.x["p"].tolist() == optimize.linear_sum_assignment(cost)[1].tolist()


@pytest.mark.parametrize("one_hot", [False, True])
def test_a_large_binary_quadratic_reaches_the_optimum_of_its_separate_blocks(one_hot):
    blocks = np.random.default_rng(3).normal(size=(16, 8, 8))
    points = np.array(list(itertools.product([0, 1], repeat=8)))
    points = points[(points.reshape(-1, 2, 4).sum(axis=2) == 1).all(axis=1)] if one_hot else points
    least = np.einsum("pi,bij,pj->bp", points, blocks, points).min(axis=1).sum()
    problem = Problem(
        {"z": Binary((16, 8))},
        lambda v: jnp.sum(blocks * v["z"][:, :, None] * v["z"][:, None]),
        equalities=(lambda v: v["z"].reshape(-1, 4).sum(axis=1) - 1) if one_hot else None,
    )
    result = jaxeda.solve(problem, target=least + 1e-9)
    assert (result.status, result.objective) == ("target_reached", pytest.approx(least))


def test_a_large_solve_repeats_and_resumes_bit_for_bit_within_its_budget(rugged, tmp_path):
    options = {"max_evaluations": 12_000, "seed": 4}
    whole = jaxeda.solve(rugged, **options)
    options["checkpoint"] = tmp_path / "run.npz"
    part = jaxeda.solve(rugged, callback=lambda progress: progress.evaluations > 3000, **options)
    resumed = jaxeda.solve(rugged, **options)
    assert part.status == "interrupted" and part.evaluations < whole.evaluations <= 12_000
    np.testing.assert_equal((vars(resumed.runs), vars(resumed.history)), (vars(whole.runs), vars(whole.history)))
    assert whole.feasible and whole.bound is None and whole.objective == rugged.evaluate(whole.x).objective


def test_ctrl_c_and_the_time_limit_end_a_round_with_the_best_so_far(rugged, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # A job in the background ignores it.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def press(progress):
        if progress.evaluations > 1000 and not pressed:
            pressed.append(threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)))
            pressed[0].start()

    pressed, endless = [], jaxeda.Hybrid(patience=1e6)
    result = jaxeda.solve(rugged, endless, callback=press, time_limit=120)
    assert (result.status, result.feasible) == ("interrupted", True)
    began = time.perf_counter()
    assert jaxeda.solve(rugged, endless, time_limit=1).status == "time_limit"
    assert time.perf_counter() - began < 30  # It would never end otherwise.


def test_duals_match_the_change_in_the_optimum():
    def problem(cap=0.0, total=0.0):
        return Problem(
            {"x": Real(-5, 5, 3), "z": Binary()},
            lambda v: -jnp.sum((v["x"] - np.array([2, 3, 1])) ** 2) - jnp.abs(v["x"][2] - 4) - v["z"],
            lambda v: [v["x"][0] ** 2 + v["x"][1] ** 2 - 4 - cap, v["x"][2] - 4.5],
            lambda v: v["x"].sum() - 3 - total,
            maximize=True,
        )

    def slope(name):
        return np.diff([jaxeda.solve(problem(**{name: step})).objective for step in (-0.01, 0.01)])[0] / 0.02

    found = marginals_at(problem(), jaxeda.solve(problem()).x)
    np.testing.assert_allclose(found, [slope("cap"), 0, slope("total")], atol=2e-3)


def test_a_dense_convex_fit_ends_soon_after_its_optimum():
    problem = convex_fit()
    result = jaxeda.solve(problem, time_limit=200)
    assert result.objective == pytest.approx(problem.best_known, rel=1e-7)
    assert result.status == "no_improvement" and result.evaluations < 5000


def test_jobs_that_must_not_overlap_are_ordered_by_the_master_however_wide_the_gap():
    """On one machine, the least weighted sum of ends comes from Smith's rule."""
    lengths, weights = np.random.default_rng(2).integers(1, 9, (2, 6)).astype(float)
    a, b = np.triu_indices(6, 1)
    problem = jaxeda.Problem(
        {"start": jaxeda.Real(0, lengths.sum(), 6)},
        lambda v: weights @ (v["start"] + lengths),
        lambda v: jnp.minimum(v["start"][a] + lengths[a] - v["start"][b], v["start"][b] + lengths[b] - v["start"][a]),
    )
    order, result = np.argsort(lengths / weights), jaxeda.solve(problem)
    assert result.optimal and result.objective == pytest.approx(weights[order] @ np.cumsum(lengths[order]))
