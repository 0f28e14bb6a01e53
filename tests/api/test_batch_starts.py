import numpy as np
import pytest

from jaxeda import Categorical, Discrete, InputError, Integer, Permutation, Problem, Real
from jaxeda.model.problem import flat_of
from jaxeda.run import instances

VARIABLES = {
    "n": Integer(0, [3, 9]),
    "rate": Real(1e-3, 10, log=True),
    "size": Discrete([1, 2.5, 4], 2),
    "metal": Categorical(["tin", "zinc"]),
    "order": Permutation(2),
}
STARTS = {
    "n": np.array([[0, 9], [3, 4], [1, 1]]),
    "rate": [1e-3, 0.5, 10],
    "size": np.array([4, 1, 2.5]),
    "metal": ["zinc", "tin", "zinc"],
    "order": np.array([[1, 0], [0, 1], [1, 0]]),
}


def test_the_starts_of_a_batch_are_those_of_its_instances_one_by_one():
    flat = flat_of(Problem(VARIABLES, lambda v: v["rate"]))
    each = [flat.start_from({name: values[i] for name, values in STARTS.items()}) for i in range(3)]
    np.testing.assert_array_equal(instances.starts(flat, STARTS, 3), each)
    assert all(flat.encoding.encode_each(name, values) is not None for name, values in STARTS.items())


@pytest.mark.parametrize(
    ("name", "last"),
    [("n", [4, 0]), ("n", [0, np.nan]), ("rate", 0), ("size", 2), ("metal", "lead"), ("order", [1, 1])],
)
def test_one_bad_start_in_a_batch_is_refused(name, last):
    with pytest.raises(InputError, match=name):
        instances.starts(flat_of(Problem(VARIABLES, lambda v: v["rate"])), {name: [*STARTS[name][:2], last]}, 3)
