"""The derivatives of a large optimum, against formulas worked by hand."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda import Binary, Problem, Real
from jaxeda.core.scopes import float64, for_callbacks, precision
from jaxeda.model.flat_jaxpr import nested

N = 400
AIM = np.random.default_rng(0).normal(size=N)


def projection(square=jnp.square):
    """Onto a simplex of size `total`. One real touches nothing, and one constraint is slack."""
    return Problem(
        {"x": Real(0, 50, N), "idle": Real(0, 1), "on": Binary(3)},
        lambda v, p: square(v["x"] - p["aim"]).sum() / 2 + v["on"].sum(),
        lambda v, p: {"total": v["x"].sum() - p["total"], "slack": v["x"][0] - 40},
    )


def by_hand(total):
    ordered = np.sort(AIM)[::-1]
    level = np.max((np.cumsum(ordered) - total) / np.arange(1, N + 1))
    return np.maximum(AIM - level, 0), level


def test_the_point_the_multipliers_and_second_derivatives_follow_the_data():
    problem, (x, level), weights = projection(), by_hand(30.0), np.cos(np.arange(N))
    free = x > 0

    def parts(total):
        best = jaxeda.optimum(problem, {"aim": AIM, "total": total})
        return best.objective, (best.x, best.multipliers["total"], best.converged)

    with float64():
        (slope, (point, price, converged)), (curvature, (move, change, _)) = jax.jvp(
            jax.grad(parts, has_aux=True), (30.0,), (1.0,)
        )
        pulled = jax.grad(
            lambda aim: weights @ (b := jaxeda.optimum(problem, {"aim": aim, "total": 30.0})).x["x"] + b.x["idle"]
        )(AIM)
    assert converged and np.asarray(point["x"]) == pytest.approx(x, abs=1e-8)
    assert [float(slope), float(price)] == pytest.approx([-level] * 2, rel=1e-7)
    assert [float(curvature), float(change)] == pytest.approx([1 / free.sum()] * 2, rel=1e-6)
    assert np.asarray(move["x"]) == pytest.approx(free / free.sum(), abs=1e-8)
    assert np.asarray(pulled) == pytest.approx(free * (weights - weights[free].mean()), abs=1e-7)


def test_no_array_is_as_large_as_a_matrix():
    problem = projection()
    trace = jax.make_jaxpr(jax.grad(lambda aim: jaxeda.optimum(problem, {"aim": aim, "total": 30.0}).x["x"].std()))(AIM)
    shapes = [out.aval.shape for top in trace.eqns for eqn in nested(top) for out in eqn.outvars]
    assert N < max(map(math.prod, shapes)) < 20 * N


def test_with_no_hessian_the_objective_has_its_derivative_and_the_point_has_nan():
    square = jax.custom_vjp(jnp.square)
    square.defvjp(lambda x: (x * x, x), lambda x, w: (w * jax.pure_callback(lambda x: 2 * x, x, x),))
    problem, (x, level) = projection(square), by_hand(30.0)

    def parts(data):
        best = jaxeda.optimum(problem, data)
        return best.objective, best.x["x"][np.argmax(AIM)]

    with float64(), for_callbacks(True):
        of_objective = jax.block_until_ready(jax.grad(lambda data: parts(data)[0])({"aim": AIM, "total": 30.0}))
        assert np.isnan(jax.grad(lambda total: parts({"aim": AIM, "total": total})[1])(30.0))
    assert float(of_objective["total"]) == pytest.approx(-level, rel=1e-6)
    assert np.asarray(of_objective["aim"]) == pytest.approx(AIM - x, abs=1e-6)


def test_on_a_kink_the_derivative_is_right_or_nan():
    problem = Problem(
        {"x": Real(-9, 9, 120)}, lambda v, a: jnp.sum((v["x"] - a * AIM[:120]) ** 2 / 2 + jnp.abs(v["x"]))
    )
    with float64():
        best, change = jax.jvp(lambda a: jaxeda.optimum(problem, a)[:2], (1.0,), (1.0,))
    x, move = np.asarray(best[0]["x"]), np.asarray(change[0]["x"])
    assert x == pytest.approx(np.sign(AIM[:120]) * np.maximum(np.abs(AIM[:120]) - 1, 0), abs=2e-3)
    assert np.isnan(move).all() or move == pytest.approx(AIM[:120] * (np.abs(AIM[:120]) > 1), abs=1e-6)


@pytest.mark.parametrize(("x64", "weights"), [(False, (1e-4, 1e6, 1e8)), (True, (1e10, 1e13))])
def test_one_stiff_variable_does_not_hide_the_others(x64, weights):
    problem = Problem({"x": Real(-9, 9, 120)}, lambda v, p: p[0] @ (v["x"] - AIM[:120] - p[1]) ** 2)
    with precision(x64=x64):
        slopes = jax.jit(lambda w: jax.jacfwd(lambda shift: jaxeda.optimum(problem, (w, shift)).x["x"])(0.5))
        found = np.array([slopes(np.append(weight, np.ones(119))) for weight in weights])
    assert np.isfinite(found).any() and found[np.isfinite(found)] == pytest.approx(1, abs=1e-3)
