"""A result that has been pickled, as `multiprocessing` returns it, is whole."""

import copy
import pickle
import threading

import numpy as np
import pytest

import jaxeda
from jaxeda import Integer, Problem, Real

VARIABLES = {"x": Real(0, 9), "n": Integer(0, 2)}


def floor(v, *_):
    return {"floor": 1 - v["x"]}


@pytest.mark.parametrize("sent", [lambda result: pickle.loads(pickle.dumps(result)), copy.deepcopy])
def test_a_result_keeps_its_multipliers_and_solutions(sent):
    result = sent(sent(jaxeda.solve(Problem(VARIABLES, lambda v: 4 * v["x"] + v["n"], floor))))
    assert result.multipliers == pytest.approx({"floor": -4})
    assert [solution.objective for solution in result.solutions] == pytest.approx([4, 5, 6])


@pytest.mark.parametrize("obstacle", ["none", "a lock", "an edit"])
def test_a_batch_keeps_those_of_every_instance(obstacle, unoptimised):
    held = {"rate": 1.0, "lock": threading.Lock() if obstacle == "a lock" else None}
    problem = Problem(VARIABLES, lambda v, price: held["rate"] * price * v["x"] + v["n"], floor)
    batch = jaxeda.solve_batch(problem, np.array([2.0, 4.0]))
    held["rate"] += obstacle == "an edit"
    for _ in range(2):
        batch = pickle.loads(pickle.dumps(batch))
    assert [batch[i].multipliers["floor"] for i in range(2)] == pytest.approx([-2, -4])
    assert len(batch[1].solutions) == 3
