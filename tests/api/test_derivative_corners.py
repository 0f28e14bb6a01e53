"""At a corner of the optimum, a derivative is one of the one-sided ones or NaN. All are worked by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxeda
from jaxeda import Binary, Integer, Problem, Real, optimum
from jaxeda.nlp.extremes import one_sided

pytestmark = pytest.mark.usefixtures("x64", "hasty_jit", "unoptimised")
NAN = np.nan


def is_among(found, *allowed):
    return np.isclose(found, allowed, rtol=1e-4, atol=1e-5, equal_nan=True).any()


def slopes_of(problem, p, mode=jax.jacrev):
    """The Jacobians of the objective and of the variable x, and the answer."""

    def answer(p):
        found = optimum(problem, p, max_evaluations=30_000)
        return (found.objective, found.x["x"]), found

    slopes, found = jax.device_get(jax.jit(mode(answer, has_aux=True))(np.array(p, float)))
    return *slopes, found


def plants(count):
    """Plant 1 is the cheapest, at p[1] a unit. The demand is p[0], and a real that stands apart follows p[2]."""
    dearer = 1 + np.arange(count) % 7.0
    dearer[1] = 0
    return Problem(
        {"x": Real(0, 9, count), "y": Real(-9, 9)},
        lambda v, p: (p[1] + dearer) @ v["x"] + (v["y"] - p[2]) ** 2 + v["y"],
        lambda v, p: {"cap": v["y"] - 1},
        lambda v, p: {"demand": v["x"].sum() - p[0]},
    )


@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_the_first_unit_of_demand_costs_what_the_cheapest_plant_asks(mode):
    of_objective, of_x, found = slopes_of(plants(3), [0, 2.5, 4], mode)
    assert of_objective == pytest.approx([2.5, 0, 6]) and of_x[:, 0] == pytest.approx([0, 1, 0])
    assert found.multipliers == pytest.approx({"demand": 2.5, "cap": -5})


@pytest.mark.parametrize("count", [pytest.param(3, marks=pytest.mark.quick), 250])
def test_a_result_has_that_cost_too(count):
    found = jaxeda.solve(plants(count), args=np.array([0, 2.5, 4])).multipliers
    assert found == pytest.approx({"demand": 2.5, "cap": -5}, rel=1e-4)


def test_without_matrices_only_the_demand_loses_its_derivative():
    of_objective, _, found = slopes_of(plants(150), [0, 2.5, 4])
    assert is_among(of_objective[0], 2.5, NAN) and of_objective[1:] == pytest.approx([0, 6], abs=1e-6)
    assert is_among(found.multipliers["demand"], 2.5, NAN) and found.multipliers["cap"] == pytest.approx(-5)


@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_limits_that_coincide(mode):
    """x is the least of p[0], p[1] + p[3] and p[2] − p[3]. The last entry moves all three."""
    problem = Problem(
        {"x": Real(0, 9)},
        lambda v, p: -2 * v["x"],
        lambda v, p: {"a": v["x"] - p[0] - p[4], "b": v["x"] - p[1] - p[3] - p[4], "c": v["x"] - p[2] + p[3] - p[4]},
    )
    of_objective, of_x, found = slopes_of(problem, [1, 1, 1, 0, 0], mode)
    assert all(is_among(slope, 0, -2) for slope in [*of_objective[:3], *found.multipliers.values()])
    assert is_among(of_objective[3], 2, -2, NAN) and is_among(of_x[3], 1, -1, NAN)
    assert (of_objective[4], of_x[4]) == pytest.approx((-2, 1))


def test_an_equality_that_is_stated_twice_cannot_move_alone():
    problem = Problem(
        {"x": Real(-9, 9, 2)},
        lambda v, p: v["x"] @ v["x"],
        equalities=lambda v, p: {"once": v["x"].sum() - p[0], "twice": 2 * (v["x"].sum() - p[0]) - p[1]},
    )
    of_objective, of_x, found = slopes_of(problem, [3, 0])
    assert (of_objective[0], *of_x[:, 0]) == pytest.approx((3, 0.5, 0.5)) and np.isnan(of_objective[1])
    assert np.isnan(
        [*found.multipliers.values(), *jaxeda.solve(problem, args=np.array([3.0, 0])).multipliers.values()]
    ).all()


KINKS = {
    "abs": jnp.abs,
    "scan": lambda t: jax.lax.scan(lambda total, u: (total + jnp.maximum(u, -u), None), 0.0, t[None])[0],
}


@pytest.mark.parametrize(("kink", "count"), [("abs", 1), ("scan", 1), ("scan", 120)])
def test_a_kink_on_an_active_constraint(kink, count):
    """The slope is −5 below the kink at p[1], and −3 above it."""
    problem = Problem(
        {"x": Real(0, 4), "y": Real(-9, 9, count)},
        lambda v, p: KINKS[kink](v["x"] - p[1]) - 4 * v["x"] + jnp.sum((v["y"] - 1) ** 2) + p[2] * v["y"][0],
        lambda v, p: {"cap": v["x"] - p[0]},
    )
    p = np.array([2, 2, 1.0])
    of_objective, _, found = slopes_of(problem, p)
    assert is_among(of_objective[0], -5, -3, NAN) and is_among(of_objective[1], 1, -1, NAN)
    assert is_among(of_objective[2], 0.5, 0.5 if kink == "abs" else NAN)
    for multipliers in (found.multipliers, jaxeda.solve(problem, args=p, max_evaluations=5000).multipliers):
        assert is_among(multipliers["cap"], -5, -3, NAN)


def test_kinks_that_meet_each_other_a_bound_or_the_end_of_their_hold():
    def objective(v, p):
        x = v["x"]
        meeting = jnp.abs(x[0] - p[0]) + jnp.abs(x[0] - p[1]) + (x[0] - 1) ** 2
        return meeting + jnp.abs(x[1] - p[2]) + 2 * x[1] + jnp.abs(x[2]) + (x[2] - p[3]) ** 2 / 2 + jnp.abs(x[3] - p[4])

    problem = Problem({"x": Real([-4, 1, -4, -4], 4)}, objective)
    of_objective, of_x, _ = slopes_of(problem, [1, 1, 1, 1, 2])
    assert is_among(of_x[0, 0], 0, NAN) and is_among(of_objective[0], 1, -1, NAN)
    assert is_among(of_objective[2], 1, -1, NAN) and is_among(of_x[2, 3], 0, 1, NAN)
    assert (of_objective[3], of_x[3, 4]) == pytest.approx((1, 1), abs=1e-4)


def test_a_slope_that_is_infinite():
    problem = Problem(
        {"x": Real(0, 4, 3)},
        lambda v, p: -jnp.sqrt(v["x"][0]) + jnp.sqrt(v["x"][1] + p[1]) + (v["x"][2] - p[2]) ** 2 + v["x"][2],
        lambda v, p: v["x"][0] - p[0],
    )
    of_objective, of_x, found = slopes_of(problem, [0, 0, 2])
    assert np.isnan([*of_objective[:2], found.multipliers["inequalities"]]).all()
    assert (of_objective[2], of_x[2, 2]) == pytest.approx((1, 1))


@pytest.mark.parametrize("count", [3, 120])
def test_a_tie_between_costs(count):
    """Any split between the first two reals is optimal."""
    problem = Problem(
        {"x": Real(0, 1, count)},
        lambda v, p: p[:2] @ v["x"][:2] + 9 * v["x"][2:].sum(),
        equalities=lambda v, p: v["x"].sum() - p[2],
    )
    of_objective = slopes_of(problem, [2, 2, 0.8])[0]
    assert all(is_among(slope, 0, 0.8, NAN) for slope in of_objective[:2]) and of_objective[2] == pytest.approx(2)


@pytest.mark.parametrize("count", [1, 120])
def test_two_bounds_that_cost_nothing(count):
    """x is (max(a, 0), max(−a, 0)), and y their sum, which is |a|."""
    problem = Problem(
        {"u": Real(0, 4, 2), "x": Real(-9, 9), "rest": Real(-9, 9, count)},
        lambda v, p: jnp.sum((v["u"] - p[0] * np.array([1, -1])) ** 2) + jnp.sum((v["rest"] - p[1]) ** 2) + p[0] + p[1],
        equalities=lambda v, p: v["x"] - v["u"].sum() - v["rest"][0],
    )
    of_objective, of_x, _ = slopes_of(problem, [0, 1])
    assert is_among(of_x[0], 1, -1, NAN) and (*of_objective, of_x[1]) == pytest.approx((1, 1, 1), abs=1e-6)


def test_a_closed_plant_costs_no_derivative():
    """Its output is held at 0 by both a bound and a constraint."""
    problem = Problem(
        {"x": Real(0, 9, 3), "open": Binary(3)},
        lambda v, p: p[:3] @ v["x"] + np.array([50, 1, 1]) @ v["open"],
        lambda v, p: {"cap": v["x"] - p[3] * v["open"]},
        lambda v, p: {"demand": v["x"].sum() - p[4]},
    )
    of_objective, of_x, found = slopes_of(problem, [1, 2, 3, 4, 6])
    assert of_objective == pytest.approx([0, 4, 2, -1, 3]) and of_x[:, 4] == pytest.approx([0, 0, 1])
    assert np.isfinite(list(found.multipliers.values())).all()


@pytest.mark.quick
def test_a_tie_in_a_model_with_no_reals():
    problem = Problem({"n": Integer(0, 5)}, lambda v, p: 3 * jnp.maximum(p[0] - v["n"], 0) + p[1] * v["n"])
    slopes = jax.jit(jax.vmap(jax.grad(lambda p: optimum(problem, p).objective)))(np.array([[2.0, 1], [2.1, 1]]))
    assert is_among(slopes[0, 0], 0, 3, NAN) and slopes[0, 1] == 2 and slopes[1].tolist() == [3, 2]


def degenerate_program(seed, count):
    """The rows, limits and costs of a linear program in [0, 2], with too many limits through its optimum."""
    random = np.random.default_rng(seed)
    rows = random.integers(-1, 3, (6, count)) * (np.arange(count) < 4)
    return rows, rows @ random.integers(0, 3, count), -random.random(6) @ rows + (np.arange(count) >= 4)


def sides_of(rows, limits, costs):
    """The slopes of the optimum in each limit, from the right and from the left."""

    def least(limits):
        found = optimize.linprog(costs, rows, limits, bounds=(0, 2))
        return found.fun if found.success else NAN

    return np.array([[(least(limits + h * way) - least(limits)) / h for h in (1e-4, -1e-4)] for way in np.eye(6)])


def linear(count):
    return Problem({"x": Real(0, 2, count)}, lambda v, p: p[2] @ v["x"], lambda v, p: p[0] @ v["x"] - p[1])


@pytest.mark.parametrize("count", [4, 210])
def test_the_multipliers_of_degenerate_linear_programs_match_re_solves(count):
    for seed in range(6):
        program = degenerate_program(seed, count)
        found = jaxeda.solve(linear(count), args=tuple(part.astype(float) for part in program)).multipliers
        for multiplier, sides in zip(found.values(), sides_of(*program), strict=True):
            assert np.isfinite(multiplier) and is_among(multiplier, *sides), seed


def test_their_derivatives_match_re_solves():
    problem, known = linear(4), []
    gradient = jax.jit(jax.grad(lambda limits, rows, costs: optimum(problem, (rows, limits, costs)).objective))
    for seed in range(20):
        rows, limits, costs = (part.astype(float) for part in degenerate_program(seed, 4))
        for slope, sides in zip(gradient(limits, rows, costs), sides_of(rows, limits, costs), strict=True):
            assert is_among(slope, *sides, NAN), seed
            known.append(np.isfinite(slope))
    assert np.mean(known) > 0.5


@pytest.mark.quick
def test_the_least_multiplier_or_else_the_greatest():
    """With slopes 3 and 5 on the bounds of two reals whose sum is held, and a third real that is held twice over."""
    gradients = np.array([[1.0, 1, 0], [-1, -1, 0], [-1, 0, 0], [0, -1, 0], [0, 0, 1], [0, 0, 2]])
    for equality, right in ((0, -3), (1, 3)):
        rows = gradients[[equality, 2, 3, 4, 5]]
        has_no_sign = np.array([True, False, False, True, True])
        found = one_sided(rows, np.array([0.0, 3, 5, 1, 1]), has_no_sign, has_no_sign)
        assert found[0] == pytest.approx(right) and np.isnan(found[3:]).all()
