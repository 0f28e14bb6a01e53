"""Complex arithmetic, written in real parts, against JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda import Integer, Problem, Real
from jaxeda.model.problem import flat_of

pytestmark = pytest.mark.quick
MATRIX = np.random.default_rng(0).normal(size=(3, 3, 2)) @ [1, 1j]
FUNCTIONS = {
    "products": lambda z: MATRIX @ z * jnp.conj(z) - 2j,
    "quotients and powers": lambda z: 1 / z + z**3 / (z + 3) + z**-2 + jnp.square(z),
    "polar": lambda z: jnp.abs(z) * jnp.exp(1j * z.real) + jnp.exp(z) + jnp.abs(z - 1) ** 2,
    "indices": lambda z: jnp.append(1, z)[np.array([3, 0, 1])].at[np.array([0, 0])].add(z[1:]).at[2].set(1j),
    "choices and sums": lambda z: jnp.where(z.real > 0, z, -1j) + jnp.cumsum(z[::-1]) + jnp.pad(z[1:], (0, 1)).sum(),
    "no rule": lambda z: jnp.linalg.solve(MATRIX, jnp.fft.fft(z)) + jnp.sqrt(z) + jax.lax.map(jnp.log, z) * (z != 0),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_derivatives_are_jaxs_own(name, x64):
    def parts(x):
        found = FUNCTIONS[name](x[:3] + 1j * x[3:])
        return jnp.concatenate([found.real, found.imag])

    model = flat_of(Problem({"x": Real(-2, 2, 6)}, lambda v: v["x"][0], lambda v: parts(v["x"]))).model()
    kinds = {var.aval.dtype.kind for item in model.functions.flat_jaxpr.equations for var in item.source.outvars}
    assert ("c" in kinds) == (name == "no rule")
    for x in np.random.default_rng(1).uniform(-2, 2, (3, 6)):
        for transformed in (lambda f: f), jax.jacfwd:
            ours = transformed(lambda x: model.functions.constraints_at(model.data, x))(jnp.asarray(x))
            np.testing.assert_allclose(ours, transformed(parts)(jnp.asarray(x)), rtol=1e-11, atol=1e-12)


def test_a_convex_model_in_complex_numbers_is_proved():
    problem = Problem(
        {"x": Real(-3, 3), "n": Integer(-5, 5)}, lambda v: jnp.abs((1 + 2j) * (v["x"] + 1j * v["n"] - 1 - 2.2j)) ** 2
    )
    result = jaxeda.solve(problem)
    assert result.optimal and result.objective == pytest.approx(5 * 0.2**2)
