"""With jaxlib 0.11.1, a loop that XLA makes into one kernel copies all of an array to write one entry."""

import re

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from jax import lax

import jaxeda
from jaxeda.model.problem import flat_of

pytestmark = pytest.mark.quick
STEPS = 3001


def decayed(rate):
    return lax.scan(lambda level, _: (level - rate * level / STEPS, None), 1.0, length=STEPS)[0]


def has_a_slow_loop(function, *arguments):
    """Whether a loop in one kernel carries an array with an entry for each step."""
    text = jax.jit(function).lower(*arguments).compile().as_text()
    return bool(re.search(rf'\[{STEPS}\b.* call\(.*xla_cpu_small_call="true"', text))


@pytest.mark.parametrize("wrapped", [decayed, jax.checkpoint(decayed), lambda r: lax.cond(r > 0, decayed, jnp.sin, r)])
def test_the_gradient_of_a_long_scan_is_right_and_is_never_quadratic(wrapped, x64):
    model = flat_of(jaxeda.Problem({"rate": jaxeda.Real(0.1, 2)}, lambda v: wrapped(v["rate"]))).model()
    gradient = jax.grad(lambda x: model.functions.rows_at(model.data, x)[0])
    np.testing.assert_allclose(jax.jit(gradient)(np.array([0.7])), -((1 - 0.7 / STEPS) ** (STEPS - 1)), rtol=1e-10)
    if jaxlib.__version__ == "0.11.1":
        assert has_a_slow_loop(jax.grad(wrapped), 0.7) and not has_a_slow_loop(gradient, np.array([0.7]))
