"""Small models of the kinds that trip optimisers. Each answer was worked by hand or by enumeration."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda import Binary, Categorical, Discrete, Integer, Problem, Real
from jaxeda.model.problem import flat_of

pytestmark = pytest.mark.usefixtures("unoptimised")
INF = math.inf
TABLE = np.random.default_rng(0).normal(size=(6, 40))
WEIGHTS, COSTS = np.array([1, 2, 3, 5]), np.array([2, 3, 4, 7])


@jax.custom_jvp
def without_a_slope(x):
    return x


@without_a_slope.defjvp
def _(primals, tangents):
    raise NotImplementedError("as JAX says of a primitive with no rule")


CASES = {
    "NaN in part of the box": (
        Problem({"x": Real(-4, 4), "y": Integer(0, 5)}, lambda v: (jnp.sqrt(v["x"]) - 1) ** 2 + (v["y"] - 2) ** 2),
        0,
        {"x": 1, "y": 2},
    ),
    "optimum on the NaN edge": (
        Problem(
            {"x": Real(0, 5), "n": Integer(1, 6)},
            lambda v: v["x"] + 2 * jnp.sqrt(v["x"] - v["n"]) - 3 * jnp.log(v["n"]),
        ),
        3 - 3 * math.log(3),
        {"x": 3, "n": 3},
    ),
    "fixed variables": (
        Problem(
            {"x": Real(3, 3), "y": Integer(5, 5), "z": Real(0, 1)},
            lambda v: (v["x"] - 1) ** 2 + (v["y"] - 2) ** 2 + v["z"],
        ),
        13,
        {"x": 3, "y": 5, "z": 0},
    ),
    "scaling hides a breach": (
        Problem(
            {"a": Integer(0, 5), "b": Integer(0, 5)},
            lambda v: 900 * v["a"] + 70 * v["b"],
            lambda v: 3 - 60000 * v["a"] - 4000 * v["b"],
        ),
        70,
        {"a": 0, "b": 1},
    ),
    "an equality": (
        Problem(
            {"x": Real(-5, 5), "y": Integer(-5, 5)},
            lambda v: v["x"] ** 2 + 2 * v["y"] ** 2,
            None,
            lambda v: v["x"] + v["y"] - 2.5,
        ),
        4.25,
        {"x": 1.5, "y": 1},
    ),
    "a plateau when switched off": (
        Problem(
            {"b": Binary(), "n": Integer(0, 40)}, lambda v: -v["b"] * (3 * v["n"] - 5), lambda v: v["b"] * v["n"] - 13
        ),
        -34,
        {"b": 1, "n": 13},
    ),
    "a saddle between two optima": (
        Problem(
            {"a": Integer(0, 7), "b": Integer(0, 7)},
            lambda v: v["a"] * v["b"] + (v["a"] - v["b"]) ** 2 / 20,
            lambda v: 6 - v["a"] - v["b"],
        ),
        1.8,
        {},
    ),
    "nonsmooth, never slack": (
        Problem(
            {"x": Real(0, 6, shape=4), "k": Integer(0, 5)},
            lambda v: v["x"].sum() - 2.5 * v["k"],
            lambda v: jnp.maximum(jnp.maximum(v["x"], v["k"]), 2) - v["x"],
        ),
        3,
        {"k": 2, "x": 2},
    ),
    "a slack with no upper bound": (
        Problem(
            {"a": Integer(0, 6), "b": Integer(0, 6), "s": Real(0, INF)},
            lambda v: (v["a"] - 5.3) ** 2 + (v["b"] - 3.6) ** 2 + 500 * v["s"],
            lambda v: v["a"] ** 2 + v["b"] ** 2 - 20 - v["s"],
        ),
        4.25,
        {"a": 4, "b": 2, "s": 0},
    ),
    "one-hot equalities": (
        Problem(
            {"u": Binary(4), "v": Binary(4)},
            lambda v: WEIGHTS @ (v["u"] - v["v"]) ** 2,
            lambda v: COSTS @ (v["u"] + v["v"]) - 9,
            lambda v: [v["u"].sum() - 1, v["v"].sum() - 1],
            maximize=True,
        ),
        6,
        {},
    ),
    "steps": (
        Problem({"x": Real(-10, 10, shape=5)}, lambda v: jnp.sum(jnp.abs(jnp.floor(v["x"]) - np.arange(5)))),
        0,
        {},
    ),
    "table look-ups and labels": (
        Problem(
            {"c": Categorical(list("abcdef")), "i": Integer(0, 39), "x": Real(-3, 3)},
            lambda v: jnp.asarray(TABLE)[v["c"], v["i"].astype(int)] + (v["x"] - v["c"] / 3) ** 2,
        ),
        TABLE.min(),
        {"i": TABLE.argmin() % 40},
    ),
    "kinks that are not along the axes": (
        Problem(
            {"x": Real(-9, 9, shape=6), "n": Integer(-9, 9)},
            lambda v: jnp.abs(jnp.cumsum(v["x"]) - np.pi * v["n"] / 7).sum() + jnp.abs(v["n"] - 2.75),
        ),
        0.25,
        {"n": 3},
    ),
    "an infinite slope": (
        Problem(
            {"x": Real(0, 4, shape=2), "d": Discrete([0.3, 0.7, 1.9])},
            lambda v: jnp.sqrt(v["x"]).sum() + 1 / v["d"],
            lambda v: v["d"] - v["x"].sum(),
        ),
        math.sqrt(1.9) + 1 / 1.9,
        {"d": 1.9},
    ),
    "no derivatives at all": (
        Problem(
            {"x": Real(-3, 3, shape=2), "n": Integer(0, 9)},
            lambda v: without_a_slope((v["x"][0] - 0.3 * v["n"]) ** 2 + (v["x"][1] + 1) ** 2 + abs(v["n"] - 4)),
        ),
        0,
        {"n": 4, "x": [1.2, -1]},
    ),
    "no bounds, and an optimum far away": (
        Problem(
            {"x": Real(-INF, INF), "n": Integer(-INF, INF)}, lambda v: (v["x"] - 12345.6) ** 2 + (v["n"] + 54321.3) ** 2
        ),
        0.09,
        {"x": 12345.6, "n": -54321},
    ),
    "integer ranges in the millions": (
        Problem(
            {"n": Integer(0, 5_000_000, shape=2)},
            lambda v: (v["n"][0] - 1234567.4) ** 2 + (v["n"][1] - 3456789) ** 2,
            None,
            lambda v: v["n"].sum() - 4691360,
        ),
        1.6**2 + 2**2,
        {"n": [1234569, 3456791]},
    ),
    "badly scaled rows": (
        Problem(
            {"x": Real(0, 1e6), "y": Real(0, 1e-3), "n": Integer(1, 9)},
            lambda v: v["x"] / 1e5 + 1e4 * v["y"] + v["n"],
            lambda v: [1e9 * (40 - v["x"] * v["y"] * v["n"]), 1e-4 * (v["n"] - 5)],
        ),
        2 * math.sqrt(4 / 2) + 2,
        {"n": 2},
    ),
    "a curved valley": (
        Problem(
            {"x": Real(-5, 5, shape=10)},
            lambda v: jnp.sum(100 * (v["x"][1:] - v["x"][:-1] ** 2) ** 2 + (1 - v["x"][:-1]) ** 2),
        ),
        0,
        {"x": 1},
    ),
    "many valleys": (
        Problem(
            {"x": Real(-5, 6, shape=6), "n": Integer(-5, 5)},
            lambda v: (
                jnp.sum((v["x"] - 0.37) ** 2 + 10 - 10 * jnp.cos(2 * np.pi * (v["x"] - 0.37))) + (v["n"] - 1) ** 2
            ),
        ),
        0,
        {"x": 0.37, "n": 1},
    ),
}


@pytest.mark.parametrize("kind", CASES)
def test_the_default_solve_is_right(kind):
    problem, optimum, point = CASES[kind]
    result = jaxeda.solve(problem)
    assert (result.feasible, result.status) == (True, "no_improvement")
    assert result.objective == pytest.approx(optimum, abs=1e-4)
    for name, value in point.items():
        np.testing.assert_allclose(result.x[name], value, rtol=0, atol=1e-2)
    fresh = problem.evaluate(result.x)
    assert (fresh.objective, fresh.violation, fresh.feasible) == (result.objective, 0, True)


def test_the_case_with_no_derivatives_has_none():
    assert not flat_of(CASES["no derivatives at all"][0]).model().functions.relaxable


@pytest.mark.parametrize("algorithm", ["hybrid", pytest.param("edaiimv", marks=pytest.mark.quick)])
def test_a_callback_works_in_float64_and_leaves_the_process_in_float32(algorithm):
    seen = set()

    def simulate(x, n):
        seen.add(x.dtype.name)
        return np.float64((float(x) - 0.3 * float(n)) ** 2 + abs(float(n) - 4))

    problem = Problem(
        {"x": Real(-3, 3), "n": Integer(0, 9)}, lambda v: jax.pure_callback(simulate, v["x"], v["x"], v["n"])
    )
    result = jaxeda.solve(problem, algorithm, max_evaluations=3000)
    assert result.x == {"x": pytest.approx(1.2, abs=1e-2), "n": 4}
    assert seen == {"float64"} and not jax.config.jax_enable_x64


@pytest.mark.parametrize("algorithm", ["hybrid", "edaiimv"])
def test_nan_everywhere_says_so(algorithm):
    result = jaxeda.solve(Problem({"x": Real(-1, 1)}, lambda v: jnp.sqrt(-1 - v["x"] ** 2)), algorithm)
    assert (result.status, result.feasible) == ("no_finite_point", False)
    assert result.evaluations <= 200_000


def test_with_no_feasible_point_it_gives_the_least_violating_and_says_what_is_broken():
    result = jaxeda.solve(
        Problem(
            {"x": Real(0, 1), "y": Integer(0, 2)}, lambda v: v["x"] + v["y"], lambda v: {"demand": 10 - v["x"] - v["y"]}
        )
    )
    assert (result.status, result.feasible, result.x) == ("no_feasible_point", False, pytest.approx({"x": 1, "y": 2}))
    assert result.violation == pytest.approx(7, abs=1e-5)
    assert ["demand", "7"] in [line.split() for line in str(result).splitlines()]


def test_infeasible_by_a_hair():
    problem = Problem(
        {"n": Integer(0, 6, shape=3)}, lambda v, need: jnp.sum(v["n"] ** 2), lambda v, need: need - 6273 * v["n"].sum()
    )
    assert not jaxeda.solve(problem, args=112915).feasible
    result = jaxeda.solve(problem, args=112914)
    assert (result.feasible, result.objective) == (True, 108)


@pytest.mark.parametrize(
    "problem",
    [
        Problem(
            {"x": Real(0, INF), "n": Integer(0, 3)}, lambda v: v["x"] + v["n"], lambda v: v["n"] - v["x"], maximize=True
        ),
        Problem({"n": Integer(-INF, 5)}, lambda v: 1e-3 * v["n"]),
    ],
)
def test_a_runaway_objective_is_likely_unbounded(problem):
    assert jaxeda.solve(problem).status == "likely_unbounded"


def test_the_answer_is_never_worse_than_x0():
    def objective(v):
        return jnp.where((v["x"] == 0.123456789) & (v["n"] == 77), -5.0, v["x"] ** 2 + v["n"])

    problem, x0 = Problem({"x": Real(-1, 1), "n": Integer(0, 1000)}, objective), {"x": 0.123456789, "n": 77}
    for algorithm, budget in itertools.product(["hybrid", "edaiimv"], [50, 5000]):
        result = jaxeda.solve(problem, algorithm, x0=x0, max_evaluations=budget)
        assert (result.x, result.history.objective[0, 0]) == (x0, -5)
        assert result.evaluations <= budget
