import generated_success
import jax.numpy as jnp
import numpy as np
import pytest
from models import generated

import jaxeda
import problems_jax


@pytest.mark.parametrize("name", ["F8", "F12", "F13"])
def test_every_run_succeeds_within_the_papers_budget(name, unoptimised):
    problem = problems_jax.get(name)
    runs = jaxeda.solve(problem, runs=5, seed=7, max_evaluations=200_000).runs
    assert runs.feasible.all() and runs.evaluations.max() <= 200_000
    np.testing.assert_allclose(runs.objective, problem.best_known, rtol=0, atol=1e-4)


def test_no_run_stops_before_its_best_point_is_solved_exactly():
    # A dive ends within a millionth of F8's optimum, and about one run in sixty is convinced before the polish.
    problem = problems_jax.get("F8")
    runs = jaxeda.solve(problem, runs=230, max_evaluations=200_000).runs
    assert (np.abs(runs.objective - problem.best_known) < 1e-4).all()


@pytest.mark.parametrize("name", problems_jax.DESIGNS)
def test_it_reaches_the_published_optimum_of_a_design(name, unoptimised):
    problem = problems_jax.get(name)
    result = jaxeda.solve(problem)
    assert result.feasible
    assert result.objective == pytest.approx(problem.best_known, rel=1e-6, abs=0)


@pytest.mark.parametrize("family", generated.FAMILIES)
def test_generated_problems_match_enumeration(family):
    verdicts = [generated_success.judge(family, seed, [jaxeda.Hybrid()])[0] for seed in range(2)]
    assert [(verdict.right, verdict.falsely_feasible) for verdict in verdicts] == [(True, False)] * 2


def test_a_simple_model_stops_soon_and_a_rugged_one_later():
    def steps(ripple, patience=1):
        problem = jaxeda.Problem(
            {"x": jaxeda.Real(-5, 6, shape=2)},
            lambda v: ((v["x"] - 0.4) ** 2 - ripple * jnp.cos(7 * (v["x"] - 0.4))).sum(),
        )
        result = jaxeda.solve(problem, jaxeda.Hybrid(patience=patience, master_problems=False))
        assert result.objective == pytest.approx(-2 * ripple, abs=1e-8)
        return max(result.history.populations)

    assert 2 * steps(0) < min(steps(0, patience=4), steps(5)) < 150


def circle(shift=0.0, kind="inequalities", **tolerances):
    """At y = 2 only x = `shift` is feasible, and a breach of δ would gain 4 √δ."""
    return jaxeda.Problem(
        {"x": jaxeda.Real(-3, 3), "y": jaxeda.Integer(-3, 3)},
        lambda v: 2 * (v["x"] - shift - 1) ** 2 + (v["y"] - 3) ** 2,
        **{kind: lambda v: (v["x"] - shift) ** 2 + v["y"] ** 2 - 4},
        **tolerances,
    )


@pytest.mark.parametrize("kind", ["inequalities", "equalities"])
@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_tolerance_is_not_spent(kind, seed):
    result = jaxeda.solve(circle(0, kind), seed=seed)
    assert (result.x, result.objective) == ({"x": 0, "y": 2}, 3)
    assert jaxeda.solve(circle(0.123456789, kind), seed=seed).objective == pytest.approx(3, abs=3e-5)


def test_a_batch_does_not_spend_it_either(unoptimised):
    assert jaxeda.solve(circle(), runs=12).runs.objective.tolist() == [3] * 12


def test_a_wide_tolerance_is_a_band_to_use():
    assert jaxeda.solve(circle(inequality_tolerance=1e-4)).x["x"] == pytest.approx(0.01, rel=1e-3)


def test_a_narrow_tolerance_is_shared_out_among_rows_of_unlike_scale():
    """At n = 3, x = 1 + 5e-7 meets the steep row exactly, and the gentle one within tolerance. x = 1 does not do."""
    variables = {"x": jaxeda.Real(0, 2), "n": jaxeda.Integer(0, 5)}
    problem = jaxeda.Problem(
        variables, lambda v: v["x"], None, lambda v: [v["x"] - 1, 1e5 * v["x"] - 33333.35 * v["n"]]
    )
    result = jaxeda.solve(problem)
    assert result.feasible and result.history.violation[0, -1] == 0 and result.x["n"] == 3


def test_a_narrow_tolerance_is_used_where_nothing_nearby_does_without():
    variables = {"x": jaxeda.Real(0, 1), "n": jaxeda.Integer(0, 5)}
    problem = jaxeda.Problem(variables, lambda v: (v["x"] - 0.3) ** 2 - v["n"], lambda v: 0.3333334 * v["n"] - 1)
    result = jaxeda.solve(problem)
    assert result.feasible and result.x == {"x": pytest.approx(0.3, abs=1e-4), "n": 3}
