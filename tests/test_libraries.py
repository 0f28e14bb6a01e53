"""Models made with other JAX libraries, in a process whose default is float32. Each is checked on a grid."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from flax import linen

import jaxeda
from jaxeda import Integer, Problem, Real

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
VARIABLES = {"x": Real(-2, 2), "n": Integer(0, 3)}


def check(function, args=None):
    """`function(x, n, args)` is solved, and agrees with the user's own float32 calls before and after."""
    assert jnp.ones(1).dtype == np.float32
    x, n = (part.ravel() for part in jnp.meshgrid(jnp.linspace(-2, 2, 801), jnp.arange(4.0)))
    on_grid = jax.jit(jax.vmap(lambda x, n: function(x, n, args)))
    before = on_grid(x, n)
    problem = Problem(VARIABLES, lambda v, *given: function(v["x"], v["n"], *given or [None]))
    result = jaxeda.solve(problem, args=args, max_evaluations=10_000)
    assert result.objective == pytest.approx(float(before.min()), abs=1e-4)
    assert function(jnp.float32(result.x["x"]), jnp.float32(result.x["n"]), args) == pytest.approx(
        result.objective, abs=1e-5
    )
    np.testing.assert_array_equal(on_grid(x, n), before, strict=True)


def signal(x, n):
    return jnp.stack([x, n, x * n, jnp.sin(x), x - n])


def test_an_equinox_convolution():
    layer = eqx.nn.Conv1d(1, 2, 3, key=jax.random.key(0))
    check(lambda x, n, _: jnp.sum(jnp.tanh(layer(signal(x, n)[None]))) + x**2 / 4)


def test_an_equinox_module_in_args():
    network = eqx.nn.Sequential(
        [eqx.nn.MLP(5, "scalar", 8, 2, jax.nn.gelu, key=jax.random.key(1)), eqx.nn.Dropout(0.3, True)]
    )
    check(lambda x, n, network: network(signal(x, n)) + x**2 / 40, network)


def test_a_flax_recurrent_cell():
    cell = linen.GRUCell(4)
    state = cell.initialize_carry(jax.random.key(0), (1,))
    weights = cell.init(jax.random.key(1), state, jnp.ones(1))
    check(
        lambda x, n, _: (
            jax.lax.scan(lambda c, u: cell.apply(weights, c, u), state, signal(x, n)[:, None])[0].sum() + x**2 / 9
        )
    )


def test_a_diffrax_simulation():
    def function(x, n, _):
        term = diffrax.ODETerm(lambda t, y, _: x - (1 + n) * y)
        end = diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 0.125, 1 + 0 * x, max_steps=8).ys[0]
        return (end - 0.6) ** 2 + x**2 / 10 + (n - 1) ** 2 / 50

    check(function)


@pytest.mark.parametrize("runs", [1, 2])
def test_a_lineax_solve_whose_derivative_throws(runs):
    def objective(v):
        operator = lineax.MatrixLinearOperator(v["n"] * (v["n"] != 1) * jnp.eye(2))  # Singular where a dive ends.
        return 5 * (v["n"] - 1.2) ** 2 + lineax.linear_solve(operator, jnp.ones(2), throw=False).value.sum()

    with pytest.warns(UserWarning, match="passed over"):
        result = jaxeda.solve(Problem({"n": Integer(0, 30_000)}, objective), runs=runs, max_evaluations=5000)
    assert result.objective == pytest.approx(4.2)
