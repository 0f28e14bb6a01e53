import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxeda import Binary, Categorical, Discrete, InputError, Integer, Problem, Real
from jaxeda.core.scopes import float64
from jaxeda.model.problem import flat_of
from jaxeda.model.space import space_of


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Real(2, 1), "reversed"),
        (lambda: Real([0, 5], [1, 4]), r"index \[1\]"),
        (lambda: Real(np.nan, 1), "NaN"),
        (lambda: Real(np.inf, np.inf), "no finite value"),
        (lambda: Real("0", 1), "must be numbers"),
        (lambda: Real([0, 0], 1, shape=3), "do not fit"),
        (lambda: Integer(0.2, 0.8), "no integer"),
        (lambda: Binary(shape=-1), "whole number"),
        (lambda: Discrete([]), "non-empty"),
        (lambda: Discrete(["a"]), "Categorical"),
        (lambda: Categorical(["a", "a"]), "twice"),
        (lambda: Categorical("ab"), "list of labels"),
        (lambda: Problem({}, lambda v: 0), "at least one variable"),
        (lambda: Problem({"x": (0, 1)}, lambda v: 0), "use Real"),
    ],
)
def test_bad_declarations_name_their_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_a_model_sees_floats_and_indices_and_a_result_holds_values():
    seen = {}
    variables = {
        "c": Categorical(["a", ("b", 1)]),
        "d": Discrete([0.5, 2]),
        "b": Binary(shape=2),
        "n": Integer(0, 9),
        "x": Real(0, 1),
    }
    problem = Problem(variables, lambda v: seen.update(v) or v["c"] + v["d"] + v["b"].sum() + v["n"] + v["x"])
    point = {"c": ("b", 1), "d": 0.5, "b": np.array([1, 0]), "n": 7, "x": 0.25}
    assert problem.evaluate(point).objective == 1 + 0.5 + 1 + 7 + 0.25
    assert {name: value.dtype.kind for name, value in seen.items()} == dict(zip("cdbnx", "iffff", strict=True))
    decoded = problem.decode(flat_of(problem).start_from(point))
    np.testing.assert_equal(decoded, point)
    assert [type(decoded[name]) for name in "cdnx"] == [tuple, float, int, float]


@given(
    st.lists(st.integers(-400, 400), min_size=1, max_size=6, unique=True),
    st.sampled_from([1, 0.1]),
    st.floats(-500, 500),
)
def test_snapping_gives_the_nearest_listed_value(whole, scale, x):
    values = np.array(whole) * scale
    with float64():
        snapped = float(space_of([Discrete(values)]).snap(jnp.array([x]))[0])
    assert snapped in values
    assert abs(snapped - x) == pytest.approx(np.abs(values - x).min())


def test_the_ends_of_an_integer_range_are_drawn_as_often_as_the_rest(x64):
    drawn = space_of([Integer(-2, 2)]).uniform(jnp.arange(0.5, 1000)[None] / 1000)
    np.testing.assert_equal(np.unique(drawn, return_counts=True), [[-2, -1, 0, 1, 2], [200] * 5])
