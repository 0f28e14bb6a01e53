import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda.methods.registry import ALGORITHMS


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


def test_a_result_does_not_depend_on_the_company_and_a_time_limit_leaves_none_without_a_point(bowl):
    data = np.random.default_rng(1).uniform([-3, -5], [3, 5], (300, 2))
    whole, part = jaxeda.solve_batch(bowl, data), jaxeda.solve_batch(bowl, data[:41])
    np.testing.assert_equal(part.to_dict(), {name: column[:41] for name, column in whole.to_dict().items()})
    hurried = jaxeda.solve_batch(bowl, data, time_limit=0)
    assert set(hurried.status) == {"time_limit"} and hurried.evaluations.min() > 0


def test_shared_data_other_axes_and_a_start_for_each_instance():
    problem = jaxeda.Problem(
        {"x": jaxeda.Real(-9, 9, 2), "status": jaxeda.Categorical(["off", "on"])},
        lambda v, data: jnp.sum((data["matrix"] @ v["x"] - data["wanted"]) ** 2) + v["status"],
        lambda v, data: {"cap": v["x"][0] - data["cap"]},
    )
    data = {"matrix": np.array([[2.0, 1], [0, 3]]), "wanted": np.arange(6.0).reshape(2, 3), "cap": 5.0}
    exact, axes = np.linalg.solve(data["matrix"], data["wanted"]).T, {"matrix": None, "wanted": -1, "cap": None}
    options = {"x0": {"x": exact, "status": "off"}, "max_evaluations": 50, "runs": 2}
    batch = jaxeda.solve_batch(problem, data, "edaiimv", in_axes=axes, **options)
    np.testing.assert_equal(batch.x["x"], exact)
    table = pytest.importorskip("pandas").DataFrame(batch.to_dict())
    assert list(table)[:4] == ["x[0]", "x[1]", "x.status", "status"] and table["x[1]"].tolist() == exact[:, 1].tolist()
    for one in (batch[-1], pickle.loads(pickle.dumps(batch))[2]):
        assert (one.x["x"].tolist(), one.x["status"], one.feasible) == (exact[2].tolist(), "off", True)
    assert batch[0].multipliers == {"cap": 0} and len(list(batch)) == 3
    for wrong, cause in (
        ({"matrix": None}, "laid out.*lacks 'wanted', 'cap'"),
        ("0", "whole numbers"),
        (None, "no such array"),
    ):
        with pytest.raises(jaxeda.InputError, match=cause):
            jaxeda.solve_batch(problem, data, in_axes=wrong)
