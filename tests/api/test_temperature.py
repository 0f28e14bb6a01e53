"""The derivative of a softened choice, against a softmax over all choices that is written out."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda import Binary, Integer, Problem, Real

pytestmark = pytest.mark.usefixtures("x64", "hasty_jit")

WEIGHTS = np.random.default_rng(0).uniform(0.5, 1.5, 8)
KNAPSACK = Problem(
    {"z": Binary(8)}, lambda v, c: jnp.sqrt(1 + c[:8] @ v["z"]), lambda v, c: WEIGHTS @ v["z"] - c[8], maximize=True
)


def test_a_nonlinear_knapsack_has_the_derivative_of_a_softmax_over_all_its_choices():
    choices = np.array(list(itertools.product([0.0, 1.0], repeat=8)))
    choices = choices[choices @ WEIGHTS <= 3.5]
    data = np.column_stack([np.random.default_rng(1).uniform(0.5, 1.5, (4, 8)), [3.5, 3.5, 3.5, -1]])

    def chosen(c, temperature):
        return (jaxeda.optimum(KNAPSACK, c, temperature=temperature).x["z"],) * 2

    slopes, points = jax.jit(jax.vmap(jax.jacrev(chosen, has_aux=True)))(data, np.array([0.03, 0.5, -1, 0.1]))
    for k, temperature in enumerate([0.03, 0.5]):
        expected = jax.jacfwd(lambda c, t=temperature: jax.nn.softmax(jnp.sqrt(1 + choices @ c[:8]) / t) @ choices)
        np.testing.assert_allclose(slopes[k], expected(data[k]), atol=2e-2 * np.abs(slopes[k]).max())
        np.testing.assert_array_equal(points[k], choices[(choices @ data[k, :8]).argmax()])
    assert np.isnan(slopes[2:, :, :8]).all()  # One has a negative temperature, and one has no feasible choice.


def test_each_choice_has_its_own_best_reals_and_the_objective_keeps_its_derivative():
    """With n machines the output is min(price, width × n)."""
    problem = Problem(
        {"output": Real(0, 10), "n": Integer(1, 4)},
        lambda v, p: v["output"] ** 2 / 2 - p[0] * v["output"] + 3 * v["n"],
        lambda v, p: v["output"] - p[1] * v["n"],
    )

    def found(p):
        best = jaxeda.optimum(problem, p, temperature=0.8)
        return jnp.array([best.x["n"], best.x["output"], best.objective])

    def written_out(p):
        n = jnp.arange(1.0, 5)
        output = jnp.minimum(p[0], p[1] * n)
        cost = output**2 / 2 - p[0] * output + 3 * n
        shares = jax.nn.softmax(-cost / 0.8)
        return jnp.array([shares @ n, shares @ jax.lax.stop_gradient(output) + output[1], cost[1]])

    p = np.array([5.0, 2.0])
    np.testing.assert_allclose(jax.jit(jax.jacfwd(found))(p), jax.jacfwd(written_out)(p), atol=1e-6)


@pytest.mark.parametrize("temperature", [0, -1.0, np.nan, np.inf, "hot", True, np.ones(2)])
def test_a_temperature_must_be_one_positive_number(temperature):
    with pytest.raises(jaxeda.InputError, match="temperature must be one positive number"):
        jaxeda.optimum(KNAPSACK, np.ones(9), temperature=temperature)
