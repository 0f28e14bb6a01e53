"""Algorithms that users write."""

import dataclasses

import jax.numpy as jnp
import pytest

import jaxeda

PROBLEM = jaxeda.Problem(
    {"x": jaxeda.Real(0, 1), "n": jaxeda.Integer(0, 5), "d": jaxeda.Discrete([1, 2, 5])},
    lambda v: v["x"] + (v["n"] - 2.4) ** 2 + v["d"],
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Careless(jaxeda.PopulationAlgorithm):
    """It has no name, marks nothing as static, and heeds neither bounds nor grids."""

    population_size: int = 30
    noise: str = "normal"

    def start(self, space):
        return ()

    def propose(self, space, state, draws, axis_name):
        x = state.best.x[:, None] + getattr(draws, self.noise)(space.size, self.population_size)
        return state, x.at[:, 0].set(jnp.nan)

    def accept(self, space, state, x, scores, axis_name):
        return state


def test_its_points_are_made_valid():
    result = jaxeda.solve(PROBLEM, Careless(), max_evaluations=3000)
    assert (result.x, result.objective) == ({"x": 0, "n": 2, "d": 1}, pytest.approx(1.16))


@pytest.mark.parametrize(
    ("method", "body", "cause"),
    [
        ("propose", lambda self, space, state, *_: (state, jnp.zeros((30, 3))), r"= \(3, 30\), not \(30, 3\)"),
        ("propose", lambda *_: jnp.zeros((3, 30)), "the state and the points"),
        ("accept", lambda self, space, state, *_: state.search, "the whole state"),
    ],
)
def test_a_wrong_return_value_is_named(method, body, cause):
    with pytest.raises(jaxeda.InputError, match=cause):
        jaxeda.solve(PROBLEM, type("Faulty", (Careless,), {method: body})())
