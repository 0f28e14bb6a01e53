"""pandas' tables as data."""

import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda import Categorical, Integer, Problem, Real

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.quick
CROPS = pd.DataFrame(
    {"gain": [5.0, 3.0, 4.0], "water": pd.array([4, 1, 2], "Int64"), "field": [2, 0, 1], "kind": ["a", "b", "a"]},
    index=["rice", "oats", "peas"],
)
GAIN, WATER = np.array([5.0, 3.0, 4.0]), np.array([4.0, 1.0, 2.0])


@pytest.mark.parametrize(
    "total",
    [
        lambda n, t: n @ t["gain"],
        lambda n, t: t.gain @ n,
        lambda n, t: (t.gain * n).sum(),
        lambda n, t: jnp.dot(t["gain"], n),
        lambda n, t: jnp.sum(jnp.where(t.gain > 0, n * t.gain, 0)),
        lambda n, t: (t[["gain", "field"]].T @ n)[0],
        lambda n, t: sum(t.loc[crop, "gain"] * n[i] for i, crop in enumerate(t.index)),
        lambda n, t: n[t.field] @ t.gain.to_numpy()[t.field] + 0 * n[t.kind == "a"].sum(),
    ],
)
@pytest.mark.parametrize("is_given", [True, False])
def test_a_table_works_in_args_and_in_a_closure(total, is_given):
    def gain(v, table=CROPS):
        return total(v["n"], table) - jnp.sum(v["n"] ** 2) / 2

    problem = Problem({"n": Integer(0, 4, 3)}, gain, lambda v, t=CROPS: t.water @ v["n"] - 11, maximize=True)
    most = max(GAIN @ n - n @ n / 2 for n in map(np.array, itertools.product(range(5), repeat=3)) if WATER @ n <= 11)
    assert jaxeda.solve(problem, args=CROPS if is_given else None).objective == pytest.approx(most)
    assert not hasattr(pd.Series, "__jax_array__") and not hasattr(jax.core.Tracer, "__pandas_priority__")


def test_a_series_is_read_by_label_or_by_a_variable_and_an_edit_is_seen():
    gain = CROPS.gain.copy()
    problem = Problem({"crop": Categorical(gain.index)}, lambda v, gain: gain[v["crop"]] / gain["peas"])
    assert jaxeda.solve(problem, args=gain).x == {"crop": "oats"}
    gain["rice"] = 1
    assert jaxeda.solve(problem, args=gain).objective == 0.25


@pytest.mark.parametrize(
    "objective",
    [
        lambda v: pd.Series([9.0, 1.0, 5.0], index=[1, 2, 3])[v["n"][0].astype(int)],
        lambda v: CROPS.gain.sort_values()[v["crop"]],
        lambda v: (CROPS.gain * v["n"] * CROPS.field.sort_index()).sum(),
    ],
)
def test_labels_that_disagree_with_positions_are_refused(objective):
    with pytest.raises(jaxeda.InputError, match="position"):
        jaxeda.solve(Problem({"n": Integer(1, 2, 3), "crop": Categorical(CROPS.index)}, objective))


def test_a_batch_has_an_instance_for_each_row():
    problem = Problem(
        {"n": Integer(0, 20)}, lambda v, d: (v["n"] - d["row"].gain * d["row"]["water"] + d["all"].gain["oats"]) ** 2
    )
    batch = jaxeda.solve_batch(problem, {"row": CROPS, "all": CROPS}, in_axes={"row": 0, "all": None})
    assert batch.x["n"].tolist() == [17, 0, 5]


def test_a_missing_value_is_named_by_its_labels():
    table = CROPS.assign(gain=[5.0, None, 4.0])
    result = jaxeda.solve(Problem({"x": Real(0, 1, 3)}, lambda v, t: t.gain @ v["x"]), args=table)
    assert "'gain'" in result.message and "'oats'" in result.message


def test_a_solve_does_not_import_pandas():
    code = "import sys, jaxeda as j; j.solve(j.Problem({'n': j.Binary()}, lambda v: v['n']))"
    code += "; print('pandas' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
