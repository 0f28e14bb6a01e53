import numpy as np
import pytest

import jaxeda
from jaxeda.runtime.registry import ALGORITHMS


def test_a_thousand_instances_are_all_right_and_one_with_nan_fails_alone(bowl):
    data = np.random.default_rng(0).uniform([-3, -5], [3, 5], (1001, 2))
    data[500, 0] = np.nan
    batch, sound = jaxeda.solve_batch(bowl, data, max_evaluations=50_000), np.arange(1001) != 500
    assert batch.feasible.tolist() == sound.tolist() and batch.status[500] == "no_finite_point"
    np.testing.assert_allclose(batch.x["x"][sound], np.minimum(data[sound, 0], 2), atol=1e-4)
    np.testing.assert_equal(batch.x["n"][sound], np.round(data[sound, 1]))
    assert "1000 of 1001 feasible" in str(batch)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_a_failing_member_changes_nothing_for_the_others(bowl, name):
    data = np.array([[1.0, 2.2], [0.5, 0.0], [2.5, -3.9]])
    options = {"runs": 2, "batch_size": 4, "max_evaluations": 30_000}
    sound, spoilt = (jaxeda.solve_batch(bowl, data * [[1], [factor], [1]], name, **options) for factor in (1, np.nan))
    assert sound.x["n"].tolist() == [2, 0, -4]
    assert sound.x["x"][::2].tolist() == spoilt.x["x"][::2].tolist()
    assert spoilt.feasible.tolist() == [True, False, True]


@pytest.mark.parametrize("args", [{"a": np.ones(3), "b": np.ones(4)}, 1.0, np.ones((0, 2)), None])
def test_args_need_one_leading_axis(bowl, args):
    with pytest.raises(jaxeda.InputError, match="leading axis"):
        jaxeda.solve_batch(bowl, args)
