"""Models that once got a wrong derivative or a wrong multiplier. The right values are worked by hand."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import jaxeda
from jaxeda import Binary, Integer, Problem, Real, optimum

pytestmark = pytest.mark.usefixtures("x64", "hasty_jit", "unoptimised")


def with_slopes(problem, a, **options):
    """The answer, and the derivatives in `a` of its objective and of its variable x."""

    def answer(a):
        found = optimum(problem, a, **options)
        return (found.objective, found.x["x"]), found

    slopes, found = jax.jit(jax.jacfwd(answer, has_aux=True))(a)
    return found, *slopes


def test_a_real_with_an_infinite_bound():
    problem = Problem({"x": Real(0, np.inf)}, lambda v, a: (v["x"] - 2) ** 2, lambda v, a: {"cap": v["x"] - a})
    found, of_objective, of_x = with_slopes(problem, 1.0)
    assert (found.x["x"], found.multipliers["cap"], of_objective, of_x) == pytest.approx((1, -2, -2, 1))
    assert found.converged and jaxeda.solve(problem, args=1.0).multipliers == {"cap": pytest.approx(-2)}


@pytest.mark.parametrize("order", list(itertools.permutations(["jit", "vmap", "grad"])), ids=" of ".join)
def test_pure_integers_under_every_order_of_transformations(order):
    problem = Problem({"z": Binary(3)}, lambda v, c: c @ v["z"], lambda v, c: v["z"].sum() - 2, maximize=True)
    transformations = {"jit": jax.jit, "vmap": jax.vmap, "grad": lambda f: jax.grad(lambda c: f(c).sum())}

    def function(c):
        found = optimum(problem, c)
        return found.objective + found.x["z"].sum() + found.multipliers["inequalities"]

    for name in order[::-1]:
        function = transformations[name](function)
    assert function(jnp.array([[1.0, 2, 3], [3, 2, 1]])).tolist() == [[0, 1, 1], [1, 1, 0]]


def test_nearness_to_a_bound_does_not_make_it_active():
    problem = Problem({"x": Real(1e6, 1e6 + 100)}, lambda v, a: (v["x"] - 1e6 - a) ** 2)
    assert with_slopes(problem, 5.0)[1:] == pytest.approx((0, 1), abs=1e-7)


@pytest.mark.parametrize("reals", [1, 120])
def test_only_the_tighter_of_two_near_constraints_has_a_multiplier(reals):
    def limits(v):
        return {"first": v["x"][0] - 1000, "second": v["x"][0] - 1000.005}

    problem = Problem({"x": Real(0, 2000, reals)}, lambda v: v["x"].sum(), limits, maximize=True)
    assert jaxeda.solve(problem).multipliers == pytest.approx({"first": 1, "second": 0})


def test_a_softmax_with_a_tiny_share():
    problem = Problem(
        {"x": Real(0, 1, 5)},
        lambda v, s: s @ v["x"] - 0.2 * v["x"] @ jnp.log(v["x"]),
        equalities=lambda v, s: v["x"].sum() - 1,
        maximize=True,
    )
    s = np.array([2, 1.6, 0.9, 0.1, -1])
    p, (_, of_objective, of_x) = special.softmax(5 * s), with_slopes(problem, s)
    np.testing.assert_allclose(of_objective, p, rtol=1e-5)
    np.testing.assert_allclose(of_x, 5 * (np.diag(p) - np.outer(p, p)), rtol=1e-5)


def test_an_infinite_slope_on_a_bound_of_a_real_or_an_integer():
    problem = Problem(
        {"x": Real(0, 4, 2), "n": Integer(0, 3)},
        lambda v, a: a * jnp.sqrt(v["x"][0]) + (v["x"][1] - a) ** 2 + jnp.sqrt(v["n"]),
    )
    found, of_objective, of_x = with_slopes(problem, 1.5)
    assert (of_objective, *of_x) == pytest.approx((0, 0, 1), abs=1e-8) and found.x["x"][0] == found.x["n"] == 0


KINKS = {
    "abs": jnp.abs,
    "where": lambda t: jnp.where(t > 0, t, -t),
    "scan": lambda t: jax.lax.scan(lambda total, u: (total + jnp.abs(u), None), 0.0, t[None])[0],
}


@pytest.mark.parametrize("kink", KINKS)
def test_a_kink_gives_the_right_multiplier_or_none(kink):
    problem = Problem(
        {"x": Real(0, 10, 2)},
        lambda v: KINKS[kink](v["x"][0] - 2) - v["x"][1] / 2,
        lambda v: {"cap": v["x"].sum() - 4},
    )
    multiplier = jaxeda.solve(problem, max_evaluations=30_000).multipliers["cap"]
    assert multiplier == pytest.approx(-0.5) or (kink != "abs" and np.isnan(multiplier))


def test_derivatives_are_nan_and_converged_is_false_where_the_conditions_fail():
    """The first has its optimum on a jump, and the second at a minimum with no curvature."""
    problem = Problem(
        {"x": Real(0, 4)}, lambda v, p: jnp.where(p[1] > 0, (v["x"] - p[0]) ** 4, jnp.where(v["x"] > p[0], 9, -v["x"]))
    )

    def answer(p, **options):
        found = optimum(problem, p, **options)
        return jnp.stack([found.objective, found.x["x"]]), found

    slopes, found = jax.jit(jax.vmap(jax.jacfwd(answer, has_aux=True)))(np.array([[2.3, 0], [2.0, 1]]))
    assert found.feasible.all() and found.converged.tolist() == [False, True] and np.isnan(slopes[0]).all()
    assert slopes[1, 0, 0] == pytest.approx(0, abs=1e-9) and not abs(slopes[1, 1, 0] - 1) > 1e-4
    short = optimum(problem, np.array([2.0, 1]), max_evaluations=100)
    assert short.feasible and not short.converged and short.evaluations <= 100


def test_the_slope_of_a_held_out_loss_in_a_lasso_weight():
    random = np.random.default_rng(0)
    features, truth = random.normal(size=(2, 80, 12)), random.normal(size=12) * (np.arange(12) < 5)
    labels = np.sign(features @ truth + random.logistic(size=(2, 80)))

    def loss(m, w, part):
        return m.logaddexp(0, -labels[part] * (features[part] @ w)).mean()

    def by_scipy(weight):
        """With w as the difference of two positive parts, the problem is smooth."""

        def fit(parts):
            slope = (
                -features[0].T
                @ (labels[0] * special.expit(-labels[0] * (features[0] @ (w := parts[:12] - parts[12:]))))
                / 80
            )
            return loss(np, w, 0) + weight * parts.sum(), np.append(slope, -slope) + weight

        parts = optimize.minimize(fit, np.zeros(24), jac=True, bounds=[(0, 9)] * 24, tol=1e-15, method="SLSQP").x
        return loss(np, parts[:12] - parts[12:], 1)

    problem = Problem({"w": Real(-9, 9, 12)}, lambda v, weight: loss(jnp, v["w"], 0) + weight * jnp.abs(v["w"]).sum())
    slope = jax.jit(jax.grad(lambda weight: loss(jnp, optimum(problem, weight, max_evaluations=20_000).x["w"], 1)))
    for weight in np.geomspace(0.003, 0.1, 8):
        expected = (by_scipy(weight * 1.001) - by_scipy(weight * 0.999)) / (0.002 * weight)
        assert slope(weight) == pytest.approx(expected, rel=2e-3, abs=1e-3), weight


def test_an_equality_of_a_large_model():
    problem = Problem({"x": Real(-9, 9, 120)}, lambda v: jnp.sum((v["x"] - 5) ** 2), None, lambda v: v["x"][0] - 1)
    assert jaxeda.solve(problem).multipliers == {"equalities": pytest.approx(-8, rel=1e-5)}
    assert np.isnan(jaxeda.solve(problem, "edaiimv", x0={"x": 1}, max_evaluations=50).multipliers["equalities"])


@pytest.mark.parametrize("reals", [2, 120])
def test_bounds_that_are_implied_by_the_rows_of_a_file_take_no_share(reals, tmp_path):
    import pyomo.environ as pyo

    def multipliers(objective, *rows):
        model = pyo.ConcreteModel()
        model.x = pyo.Var(range(reals), bounds=(0, 9))
        model.cost = pyo.Objective(expr=objective(model.x) + sum((model.x[i] - 5) ** 2 for i in range(2, reals)))
        model.rows = pyo.Constraint(range(len(rows)), rule=lambda model, i: rows[i](model.x))
        model.write(str(tmp_path / "model.nl"))
        return list(jaxeda.solve(jaxeda.read_nl(tmp_path / "model.nl")).multipliers.values())

    assert multipliers(lambda x: x[0] ** 2 + x[1], lambda x: x[0] >= 3) == pytest.approx([-6], rel=1e-5)
    assert multipliers(lambda x: (x[0] - 5) ** 2 + x[1], lambda x: x[0] == 1) == pytest.approx([-8], rel=1e-5)
    both = multipliers(lambda x: 2 * x[0] + 3 * x[1], lambda x: x[0] + x[1] >= 4, lambda x: x[0] <= 1)
    assert both == pytest.approx([-3, -1], rel=1e-5)


@pytest.mark.parametrize("weight", [1e4, 1e6])
def test_a_large_penalty_does_not_erase_a_small_slope(weight):
    variables = {"big": Real(0, 1e5), "x": Real(0, 1)}
    problem = Problem(variables, lambda v, a: weight * jnp.abs(5e4 - v["big"]) - 5 * v["x"], lambda v, a: v["x"] - a)
    assert with_slopes(problem, 0.6)[1:] == pytest.approx((-5, 1))


def test_kinks_in_very_different_units():
    def objective(v, a):
        return jnp.abs(v["big"] - 5e5) + jnp.abs(v["x"] - a) + 2e3 * (v["x"] - 5e-4) ** 2

    problem = Problem({"big": Real(0, 1e6), "x": Real(0, 1e-3)}, objective)
    assert with_slopes(problem, 4e-4)[1:] == pytest.approx((-0.4, 1), rel=1e-5)


# Each has one constraint, whose multiplier is given. Where that is infinite or has no one value, only NaN will do.
HARD_MULTIPLIERS = {
    "a constraint with no interior": (lambda x, y: (x - 2) ** 2, lambda x, y: jnp.maximum(x - 1, 0), np.nan),
    "a square that must be 0": (lambda x, y: -x, lambda x, y: (x - 3) ** 2, np.nan),
    "a budget of 0 for a root": (lambda x, y: -jnp.sqrt(x), lambda x, y: x, np.nan),
    "a slope beside a penalty": (lambda x, y: 1e7 * jnp.maximum(5e4 - x, 0) + x - y / 2, lambda x, y: y - 0.6, -0.5),
}


@pytest.mark.parametrize("name", HARD_MULTIPLIERS)
def test_a_multiplier_is_right_or_nan(name):
    objective, constraint, right = HARD_MULTIPLIERS[name]
    problem = Problem({"x": Real(0, 1e5), "y": Real(0, 1)}, lambda v: objective(**v), lambda v: constraint(**v))
    found = jaxeda.solve(problem, max_evaluations=20_000).multipliers["inequalities"]
    assert np.isnan(found) or found == pytest.approx(right)
