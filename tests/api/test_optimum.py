"""Derivatives of the optimum, against closed forms and central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda import Binary, Categorical, Integer, Problem, Real, optimum
from jaxeda.core.scopes import precision

pytestmark = pytest.mark.usefixtures("x64")


def generated(seed):
    """One form of model. Its data make some constraints and bounds active, and with an odd seed add a dependent one."""
    random = np.random.default_rng(seed)
    data = {
        "centre": 2 * random.normal(size=4),
        "rows": random.normal(size=(2, 4)),
        "limits": random.uniform(0.2, 1.5, 3),
    }
    return data | {"twice": np.float64(seed % 2)}


def limits(v, data):
    linear, ball = data["rows"] @ v["x"] - data["limits"][:2] + 0.1 * v["n"], v["x"] @ v["x"] - 1 - data["limits"][2]
    return {"linear": linear, "ball": ball, "again": jnp.where(data["twice"] > 0, 3 * ball, -1)}


GENERATED = Problem(
    {"x": Real(-1, 0.8, 4), "n": Integer(0, 2)},
    lambda v, data: jnp.sum((v["x"] - data["centre"]) ** 2 + jnp.exp(v["x"] * v["n"] / 3)) - 0.3 * v["n"],
    limits,
    lambda v, data: (
        jnp.array([1, 2]) * (v["x"][0] + 0.5 * v["x"][1] + 0.2 * jnp.sin(v["x"][2]) - 0.1 * data["centre"][3])
    ),
)


def test_both_modes_match_central_differences_on_generated_models(hasty_jit):
    def answer(data):
        found = optimum(GENERATED, data)
        return jnp.append(found.x["x"], found.objective)

    @jax.jit
    def along(data, way):
        value, pullback = jax.vjp(answer, data)
        rows = jax.vmap(pullback)(jnp.eye(5))[0]
        reverse = sum(jnp.tensordot(rows[name], way[name], way[name].ndim) for name in way)
        return value, reverse

    forward = jax.jit(lambda data, way: jax.jvp(answer, (data,), (way,))[1])
    for seed in range(24):
        data, random = generated(seed), np.random.default_rng([seed, 1])
        way = {name: random.normal(size=np.shape(part)) * (name != "twice") for name, part in data.items()}
        ends = (along(jax.tree.map(lambda a, b, h=h: a + h * b, data, way), way)[0] for h in (-1e-5, 1e-5))
        expected = np.diff(list(ends), axis=0)[0] / 2e-5
        np.testing.assert_allclose(along(data, way)[1], expected, atol=1e-5, rtol=1e-5, err_msg=str(seed))
        np.testing.assert_allclose(forward(data, way), expected, atol=1e-5, rtol=1e-5, err_msg=str(seed))


def test_closed_forms_at_a_bound_a_kink_and_a_switch_with_an_infeasible_neighbour(hasty_jit):
    """With z = 1: x = min(a, b), and y is c shrunk by 1/2. With z = 0 there is no x at all, at a cost of a²."""
    problem = Problem(
        {"x": Real(0, 9), "y": Real(-5, 5), "z": Binary()},
        lambda v, p: -((v["x"] - p[0]) ** 2) - (v["y"] - p[2]) ** 2 - jnp.abs(v["y"]) - v["z"],
        lambda v, p: {"cap": v["x"] - p[1] * v["z"], "never": p[3] + 0 * v["z"]},
        maximize=True,
    )

    def answer(p):
        found = optimum(problem, p, max_evaluations=50_000)
        return jnp.array([found.x["x"], found.x["y"], found.objective, found.multipliers["cap"]]), found

    points = np.array([[3, 2, 0.2, -1], [3, 5, 2, -1], [3, 2, 0.2, 1], [0.5, 2, -2, -1]], float)
    slopes, found = jax.jit(jax.vmap(jax.jacrev(answer, has_aux=True)))(points)
    assert found.feasible.tolist() == [True, True, False, True] and np.isnan(slopes[2]).all()
    np.testing.assert_allclose(found.multipliers["cap"], [2, 0, np.nan, 1], atol=1e-6)
    expected = [
        [[0, 1, 0], [0, 0, 0], [-2, 2, -0.4], [2, -2, 0]],
        [[1, 0, 0], [0, 0, 1], [0, 0, -1], [0, 0, 0]],
        [[0, 0, 0], [0, 0, 1], [-1, 0, 1], [2, 0, 0]],
    ]
    np.testing.assert_allclose(slopes[np.array([0, 1, 3]), :, :3], expected, atol=1e-5)


def test_second_derivatives_and_values_that_a_function_closes_over(hasty_jit):
    def least(a):
        """(a - 1)² / 2, for a above 1."""
        problem = Problem(
            {"x": Real(-9, 9, 2)}, lambda v: (v["x"][0] - a) ** 2 + v["x"][1] ** 2, lambda v: v["x"].sum() - 1
        )
        return optimum(problem).objective

    assert jax.jit(jax.value_and_grad(jax.grad(least)))(3.0) == pytest.approx((2, 1), abs=1e-6)


def test_it_scans_in_float32_from_its_last_answer_and_lowers_for_cuda():
    problem = Problem(
        {"x": Real(-4, 4), "kind": Categorical(["low", "high"])},
        lambda v, a: (v["x"] - a) ** 2 + (v["x"] - jnp.array([-1, 1])[v["kind"]]) ** 2,
    )

    def path(scale):
        def step(last, a):
            found = optimum(problem, scale * a, x0=last, key=jax.random.key(1))
            return found.x, found.x["x"]

        return jax.lax.scan(step, {"x": jnp.zeros(()), "kind": jnp.int32(0)}, jnp.array([-2.0, 3.0]))[1]

    with precision(x64=False):
        both = jax.jit(lambda scale: jax.jvp(path, (scale,), (1.0,)))
        np.testing.assert_allclose(both(1.0), [[-1.5, 2], [-1, 1.5]], atol=2e-3)
        assert both(1.0)[0].dtype == np.float32
        assert "callback" not in both.trace(1.0).lower(lowering_platforms=("cuda",)).as_text()


def test_solve_under_a_transformation_points_to_optimum(bowl):
    def closed(a):
        return jaxeda.solve(Problem({"x": Real(0, 1)}, lambda v: a[0] * v["x"]))

    for call in (lambda a: jaxeda.solve(bowl, args=a), lambda a: jaxeda.solve_batch(bowl, a[None]), closed):
        with pytest.raises(jaxeda.InputError, match="jaxeda.optimum"):
            jax.jit(call)(np.ones(2))


@pytest.mark.quick
def test_a_loop_that_xla_makes_into_one_kernel_still_compiles():
    switch = jaxeda.Problem({"on": jaxeda.Binary()}, lambda v, cost: cost * v["on"])
    assert [float(jaxeda.optimum(switch, cost).x["on"]) for cost in (-1.0, 1.0)] == [1, 0]
