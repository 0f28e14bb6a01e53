import itertools
import json
import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda import Binary, Integer, Problem, Real

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_multipliers_solutions_and_plain_values(bowl):
    data = np.array([2.5, 1.2])
    result = jaxeda.solve(bowl, args=data)
    data[:] = 0
    found = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert found["multipliers"] == {"cap": pytest.approx(-1)} and found["optimal"] and found["x"] == result.x
    assert [solution["x"] for solution in found["solutions"]] == [
        {"x": pytest.approx(2), "n": n} for n in (1, 2, 0, 3, -1)
    ]
    assert [s.objective for s in result.solutions] == pytest.approx(
        [0.25 + (s.x["n"] - 1.2) ** 2 for s in result.solutions]
    )
    assert pickle.loads(pickle.dumps(result)).to_dict() == found


def test_solutions_of_a_larger_space_are_the_best_of_all():
    value = np.random.default_rng(0).uniform(1, 2, 18)
    problem = Problem({"z": Binary(18)}, lambda v: value @ v["z"], lambda v: v["z"].sum() - 4, maximize=True)
    best = sorted(map(sum, itertools.combinations(value, 4)))[:-6:-1]
    assert [solution.objective for solution in jaxeda.solve(problem).solutions] == pytest.approx(best)


def test_an_infeasible_result_has_no_solutions_and_no_multipliers():
    result = jaxeda.solve(Problem({"n": Integer(0, 3)}, lambda v: v["n"], lambda v: {"far": 9 - v["n"]}))
    assert result.to_dict()["multipliers"] == {"far": None} and result.solutions == []
    assert result.status == "no_feasible_point" and "that is proved" in result.message


@pytest.mark.parametrize("name", ["hybrid", "edaiimv"])
def test_a_target_ends_the_search(name):
    problem = Problem({"x": Real(-3, 3, 3)}, lambda v: jnp.sum(jnp.cos(5 * v["x"]) - v["x"] ** 2), maximize=True)
    result = jaxeda.solve(problem, name, target=1)
    assert result.status == "target_reached" and result.objective >= 1 and result.evaluations < 5000
    with pytest.raises(jaxeda.InputError, match="target"):
        jaxeda.solve(problem, name, target="1")
