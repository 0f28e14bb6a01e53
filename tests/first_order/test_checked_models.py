"""Models with a check or another callback, which JAX can neither batch nor linearise once it is made sequential."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda import Binary, Problem, Real

pytestmark = pytest.mark.usefixtures("unoptimised")
GAINS = np.array([3.0, 1, 4, 1.5, 5, 2])


def refuse(_):
    raise RuntimeError("the check has failed")


@jax.custom_vjp
def checked(x):
    """As `equinox.error_if` does it. Its rule ends at the first order, which leads to the first-order method."""
    return jax.lax.cond(jnp.any(x < -1), lambda: jax.pure_callback(refuse, x, x), lambda: x)


checked.defvjp(lambda x: (checked(x), None), lambda _, w: (jax.pure_callback(lambda w: w, w, w),))


@pytest.mark.parametrize("place", ["objective", "constraint"])
def test_binaries_are_exchanged_under_a_constraint(place):
    inner, outer = (checked, jnp.asarray) if place == "objective" else (jnp.asarray, checked)
    problem = Problem(
        {"on": Binary(6), "x": Real(0, 9, 6)},
        lambda v: jnp.sum((inner(v["x"]) - GAINS) ** 2) - GAINS @ v["on"],
        lambda v: outer(v["on"]).sum() - 2,
    )
    result = jaxeda.solve(problem, max_evaluations=3000)
    assert "first" in str(result.plan).lower() and result.feasible
    assert result.objective == pytest.approx(-max(map(sum, itertools.combinations(GAINS, 2))), abs=1e-3)
