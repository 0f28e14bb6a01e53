"""A model is called unbounded if it has a ray, and never because its optimum is large."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda import Integer, Problem, Real

pytestmark = pytest.mark.usefixtures("unoptimised")
INF = np.inf


def smelter(limit=None):
    """A tonne of metal takes 1 / 0.37 of ore and 1 / 11.3 of a shift, which cost 9.3 in all. Scrap is limited."""
    return Problem(
        {"shifts": Integer(0, INF), "ore": Real(0, INF), "metal": Real(0, INF), "scrap": Real(0, 40)},
        lambda v, price: 2.9 * v["ore"] + 17 * v["shifts"] + 0.1 * v["scrap"] ** 2 - price * v["metal"],
        lambda v, price: [v["metal"] - 11.3 * v["shifts"], *([limit(v)] if limit else [])],
        lambda v, price: v["metal"] - 0.37 * v["ore"] - 0.9 * v["scrap"],
    )


UNBOUNDED = {
    "integers and an equality": smelter(),
    "an equality of integers": Problem(
        {"n": Integer(0, INF, 2)}, lambda v, _: -v["n"].sum(), None, lambda v, _: 3 * v["n"][0] - 7 * v["n"][1] - 1
    ),
    "downwards": Problem(
        {"x": Real(-INF, INF, 3)},
        lambda v, _: 1e-6 * v["x"][0] + (v["x"][2] - 70) ** 2,
        None,
        lambda v, _: 0.3 * v["x"][0] + 0.7 * v["x"][1] - 5,
    ),
    "a logarithm": Problem({"x": Real(1, INF)}, lambda v, _: -jnp.log(v["x"])),
}
BOUNDED = {
    "a far limit": smelter(lambda v: v["ore"] - 1e13),
    "a far curved limit": smelter(lambda v: jnp.cbrt(v["ore"] + 1) - 1e4),
    "a far minimum": Problem({"x": Real(0, INF)}, lambda v, _: jnp.exp(v["x"] / 1e12) - v["x"] / 1e11),
    "a limit beyond where a search stops": Problem(
        {"x": Real(0, INF)}, lambda v, _: -v["x"], lambda v, _: v["x"] - 1e22
    ),
    "a far bound": Problem({"x": Real(0, 1e18)}, lambda v, _: -v["x"]),
    "an asymptote": Problem({"x": Real(1, INF)}, lambda v, _: v["x"] ** -0.1 - 5),
    "limits that are nearly parallel": Problem(
        {"x": Real(0, INF, 2)},
        lambda v, _: -v["x"][0],
        lambda v, _: [v["x"][0] - v["x"][1], v["x"][1] - (1 - 1e-10) * v["x"][0] - 1],
    ),
}


@pytest.mark.parametrize("name", [pytest.param(name, marks=pytest.mark.quick) for name in UNBOUNDED])
def test_a_ray_is_found(name):
    assert jaxeda.solve(UNBOUNDED[name], args=12.0, max_evaluations=30_000).status == "likely_unbounded"


@pytest.mark.parametrize("name", BOUNDED)
@pytest.mark.parametrize("master_problems", [True, False])
def test_a_large_optimum_is_not_called_unbounded(name, master_problems):
    algorithm = jaxeda.Hybrid(master_problems=master_problems)
    result = jaxeda.solve(BOUNDED[name], algorithm, args=12.0, max_evaluations=30_000)
    assert result.feasible and result.status != "likely_unbounded"


def test_each_instance_of_a_batch_has_its_own_verdict():
    batch = jaxeda.solve_batch(smelter(), np.array([12.0, 8, 30, 9]), max_evaluations=30_000)
    assert (batch.status == "likely_unbounded").tolist() == [True, False, True, False]
