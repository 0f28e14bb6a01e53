import math
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda import InputError, Integer, Problem, Real
from jaxeda.model import differentiation
from jaxeda.model.problem import flat_of

XY = {"x": Real(-4, 4), "y": Integer(0, 5)}


def test_violation_sums_the_breaches_beyond_tolerance():
    problem = Problem(
        XY,
        lambda v: v["x"] * v["y"],
        lambda v: {"cap": v["x"] - 1, "pair": [v["y"] - 9, jnp.array([v["y"] - 1.5])]},
        lambda v: v["x"] + v["y"] - 6,
        maximize=True,
        inequality_tolerance=0.25,
        equality_tolerance=0.5,
    )
    found = problem.evaluate({"x": 2, "y": 2})
    assert (found.objective, found.violation, found.feasible) == (4, 0.75 + 0.25 + 1.5, False)
    assert found.broken == {"cap": 1, "pair[1][0]": 0.5, "equalities": 2}


@pytest.mark.parametrize("point", [{"x": 5, "y": 1}, {"x": 0, "y": 1.5}])
def test_a_point_off_its_bounds_or_grid_is_not_feasible(point):
    assert not Problem(XY, lambda v: v["x"]).evaluate(point).feasible


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("role", ["objective", "inequalities", "equalities"])
def test_nan_or_infinity_makes_a_point_the_worst(role, bad, x64):
    problem = Problem(XY, **{"objective": lambda v: 0.0} | {role: lambda v: jnp.where(v["x"] > 0, bad, 0.0)})
    expected = 0 if (role, bad) == ("inequalities", -math.inf) else math.inf  # Such an inequality holds.
    assert flat_of(problem).model().score(jnp.array([[1.0, -1.0], [0.0, 0.0]])).violation.tolist() == [expected, 0]
    assert problem.evaluate({"x": 1, "y": 0}).violation == expected


@pytest.mark.parametrize(
    ("functions", "fix"),
    [
        ({"inequalities": lambda v: v["x"] + v["y"] <= 4}, r"x \+ y - 4"),
        ({"objective": lambda v: v["x"] if v["x"] > 0 else 0.0}, "jnp.where"),
        ({"objective": lambda v: np.sin(v["x"])}, "jax.numpy"),
        ({"objective": lambda v: math.sin(v["x"])}, "jax.numpy"),
        ({"objective": lambda v: v["z"]}, "'z'"),
        ({"objective": lambda v: jnp.ones(2) * v["x"]}, "scalar"),
        ({"objective": lambda v: None}, "NoneType"),
        ({"objective": lambda v, data: v["x"]}, "no args"),
        ({"objective": lambda v: jnp.arange(6.0)[v["y"]]}, "astype"),
        ({"objective": lambda v: {0: 1.0, 1: 2.0}[v["y"]]}, "dict's key"),
        ({"objective": lambda v: sum(range(v["y"]))}, "index or count"),
        ({"objective": lambda v: 1 / 0}, r"test_problem.py, line \d+\) raised ZeroDivisionError"),
    ],
)
def test_a_faulty_model_gets_an_error_that_names_the_fix(functions, fix):
    with pytest.raises(InputError, match=fix):
        jaxeda.solve(Problem(XY, **{"objective": lambda v: v["x"]} | functions))


def test_control_flow_on_args_is_not_blamed_on_a_variable_alone():
    with pytest.raises(InputError, match="a value from args"):
        jaxeda.solve(Problem(XY, lambda v, on: v["x"] if on else 0.0), args=True)


@pytest.mark.quick
def test_a_categorical_compared_with_a_string_gets_a_warning():
    metal = jaxeda.Categorical(["tin", "zinc"], shape=2)
    problem = Problem(
        {"pipe": metal, "n": Integer(0, 3), "valve": metal, "tank": metal},
        lambda v: v["n"].astype(int) + (v["pipe"] == 1).sum() + jnp.where(v["valve"][0] is metal.labels[0], 1, 5),
        lambda v: v["tank"] - 1,
    )
    with pytest.warns(UserWarning, match="no effect") as warned:
        problem.evaluate({"pipe": "tin", "n": 0, "valve": "tin", "tank": "tin"})
    assert len(warned) == 1 and "'valve'" in str(warned[0].message)


@pytest.mark.quick
def test_one_that_is_compared_with_its_label_is_refused():
    def cost(v):
        return jnp.array([1.0, 2.0])[v["metal"]] + sum(jnp.where(v["metal"] == "tin", fee, 0) for fee in (3, 4))

    labels = ["tin", "zinc"]
    with pytest.raises(InputError, match="compares a variable with 'tin'"):
        Problem({"metal": jaxeda.Categorical(labels)}, cost).evaluate({"metal": "tin"})
    right = Problem({"metal": jaxeda.Categorical(labels)}, lambda v: 7.0 * (v["metal"] == labels.index("tin")))
    assert right.evaluate({"metal": "tin"}).objective == 7


def test_a_missing_key_is_sought_in_args_too():
    with pytest.raises(InputError, match="did you mean 'tariff'"):
        Problem({"x": Real(0, 1)}, lambda v, a: v["x"] * a["tarif"]).evaluate({"x": 1}, {"tariff": 2.0})


def test_a_start_off_the_grid_is_shown_the_values():
    with pytest.raises(InputError, match=r"Discrete\(\[0.1, 0.2, 0.4\]\)"):
        jaxeda.solve(Problem({"d": jaxeda.Discrete([0.1, 0.2, 0.4])}, lambda v: v["d"]), x0={"d": 0.3})


def test_a_float32_constant_gets_its_decimals_back_or_a_warning():
    rounded = jnp.array([0.1, 0.7])

    def load(v, weights=rounded):
        return jnp.where(weights > 0, 1.1 * weights, 0)[0] * v["n"] - 1100

    problem = Problem({"n": jaxeda.Integer(0, 20_000)}, lambda v, *_: -v["n"], load)
    assert jaxeda.solve(problem).x == jaxeda.solve(problem, args=rounded).x == {"n": 10_000}
    looped = Problem(XY, lambda v: jax.lax.scan(lambda total, each: (total + each, None), v["x"], rounded)[0])
    with pytest.warns(UserWarning, match="float32 within a scan"):
        looped.evaluate({"x": 1, "y": 0})


@pytest.mark.parametrize("method", ["reverse", "forward", "differences"])
def test_derivatives_match_the_formula(method, x64):
    def cube(x):
        if method == "forward":  # JAX has no reverse rule for a while loop.
            return jax.lax.while_loop(lambda c: c[1] < 2, lambda c: (c[0] * x, c[1] + 1), (x, 0))[0]
        return x**3 if method == "reverse" else jax.pure_callback(lambda a: a**3, x, x)

    problem = Problem({"x": Real(0, 2), "y": Real(0, 3)}, lambda v: cube(v["x"]) * v["y"], lambda v: v["y"] ** 2)
    found = flat_of(problem).model().derivatives(jnp.array([[2.0], [1.5]]), jnp.array([[1.0], [10.0]]), jnp.zeros(1))
    np.testing.assert_allclose(found.jacobian[0], [[18, 8], [0, 3]], atol=1e-6)
    np.testing.assert_allclose(found.hessian[0], [[18, 12], [12, 20]], atol=1e-2)


@pytest.mark.parametrize("wrapped", [lambda f: f, jax.checkpoint, jax.jit], ids=["plain", "checkpoint", "jit"])
def test_smoothing_is_the_hyperbola_and_vanishes_with_its_width(wrapped, x64):
    model = flat_of(
        Problem(XY, lambda v: wrapped(jnp.abs)(v["x"]), lambda v: jnp.max(jnp.array([v["x"], v["y"]])))
    ).model()
    point = jnp.array([[0.3], [1.0]])
    np.testing.assert_allclose(
        model.rows(point, jnp.array([0.8]))[:, 0], [math.hypot(0.6, 0.8) / 2, (1.3 + math.hypot(0.7, 0.8)) / 2]
    )
    np.testing.assert_allclose(model.rows(point, jnp.array([1e-9]))[:, 0], [0.3, 1])


def test_jax_has_a_hessian_for_every_primitive_that_needs_no_trial(x64):
    def everything(x):
        a = jnp.concatenate([x[:1], -x[1:]]).reshape(2, 2).T @ jnp.ones(2)
        b = jnp.where(a < 1, jnp.maximum(a, 0), jnp.minimum(abs(a), 2)) * (a > 0) * (a <= 3) * (a >= -3)
        return jnp.sum(b + jnp.square(a) / x[0] - a**3 + jnp.sqrt(jnp.exp(a)) ** x[1] + jnp.log(2 + jnp.sin(a))) + (
            jnp.cos(jnp.tanh(x[2]))
        )

    functions = flat_of(Problem({"x": Real(1, 2, 4)}, lambda v: everything(v["x"]))).model().functions
    assert {equation.name for equation in functions.flat_jaxpr.equations} == differentiation.ELEMENTARY
    assert functions.gradient_mode == "reverse" and jax.eval_shape(jax.hessian(everything), np.ones(4)).shape == (4, 4)


def test_importing_changes_no_jax_setting():
    code = "import jaxeda, jax; jaxeda.solve; print(jax.config.jax_enable_x64, jax.config.jax_compilation_cache_dir)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True, env={}).split() == ["False", "None"]
