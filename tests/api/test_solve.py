import json
import subprocess
import sys

import numpy as np
import pytest

import jaxeda
from jaxeda.run import lockstep, progress

DATA = np.array([1.0, 2.2])


def eda(problem, **options):
    return jaxeda.solve(problem, "edaiimv", **{"args": DATA, "max_evaluations": 2000} | options)


def test_a_runs_stream_depends_only_on_the_seed_and_its_number(bowl):
    whole = eda(bowl, runs=5).history.objective
    np.testing.assert_allclose(eda(bowl, runs=5, batch_size=2).history.objective, whole, rtol=1e-9)
    np.testing.assert_allclose(eda(bowl).history.objective, whole[:1], rtol=1e-9)
    assert len(set(whole[:, 0])) == 5
    assert eda(bowl, seed=1).history.objective[0, 0] != eda(bowl, seed=2**32 + 1).history.objective[0, 0]


def test_no_result_depends_on_the_chunks(bowl, monkeypatch):
    usual = eda(bowl, runs=5)
    monkeypatch.setattr(lockstep, "CHUNK_SECONDS", 0)
    np.testing.assert_equal(vars(eda(bowl, runs=5).history), vars(usual.history))


def test_new_data_compiles_nothing(bowl, compilations):
    eda(bowl)
    compilations.clear()
    assert eda(bowl, args=np.array([0.0, -3.0])).x["n"] == -3
    assert not compilations


def test_the_history_is_the_best_so_far(bowl):
    result = eda(bowl, runs=5, max_evaluations=50_000)
    history = result.history
    assert (np.diff(history.objective) <= 0).all() and (np.diff(history.evaluations) > 0).all()
    assert history.evaluations[:, [0, -1]].tolist() == [[50, 50_000]] * 5
    np.testing.assert_allclose(history.objective[:, -1], result.runs.objective)
    assert result.objective == result.runs.objective.min()
    assert list(history.populations) == [2**k for k in range(10)] + [1000]


def test_a_time_limit_stops_an_endless_budget(bowl):
    result = eda(bowl, runs=5, batch_size=2, max_evaluations=10**15, time_limit=0.2)
    assert result.status == "time_limit" and result.runs.evaluations.min() >= 50


def test_ctrl_c_gives_back_the_best_so_far(bowl, monkeypatch):
    def press_it(bar, runs, sign):
        if runs.state.generation[0] == 8:
            raise KeyboardInterrupt

    whole = eda(bowl)
    monkeypatch.setattr(progress, "show", press_it)
    result = eda(bowl)
    assert (result.status, result.evaluations) == ("interrupted", 400)
    assert result.objective == pytest.approx(whole.history.objective[0, 7])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"max_evaluations": 49}, "below one population"),
        ({"runs": 0}, "runs must be"),
        ({"seed": -1}, "seed must be"),
        ({"time_limit": float("nan")}, "time_limit must be"),
        ({"x0": {"z": 1}}, "'z'"),
        ({"x0": {"n": 9}}, "not a value of Integer"),
        ({"args": "text"}, "objective function .* raised"),
    ],
)
def test_bad_options_name_their_cause(bowl, options, cause):
    with pytest.raises(jaxeda.InputError, match=cause):
        eda(bowl, **options)


def test_misspelt_names_are_named(bowl):
    with pytest.raises(TypeError, match="max_evalutions"):
        jaxeda.solve(bowl, max_evalutions=100)
    with pytest.raises(jaxeda.InputError, match="did you mean 'edaiimv'"):
        jaxeda.solve(bowl, "edaimv")


def test_users_text_stays_text_in_a_printed_result_and_its_plots():
    name = "<b>$\\nope$\n"
    problem = jaxeda.Problem(
        {name: jaxeda.Categorical(["<i>", "$\\x$"]), "x": jaxeda.Real(0, 1, shape=2)}, lambda v: v[name] + v["x"].sum()
    )
    result = jaxeda.solve(problem, "edaiimv", runs=2, max_evaluations=20_000)
    assert "&lt;b&gt;" in result._repr_html_() and "<i>" not in result._repr_html_()
    assert "<b>$\\nope$\\n  <i>" in str(result)
    convergence, histograms = result.plot_convergence(), result.plot_histograms()
    assert convergence.axes[0].lines[0].get_ydata()[-1] == pytest.approx(result.history.objective[:, -1].mean())
    assert [axes.get_ylabel() for axes in histograms.axes[1:3]] == ["x[0]", "x[1]"]
    assert [axes.get_ylabel() for axes in result.plot_histograms(name).axes[:1]] == [histograms.axes[0].get_ylabel()]
    assert convergence._repr_png_()[:4] == histograms._repr_png_()[:4] == b"\x89PNG"


@pytest.mark.quick
def test_four_devices_give_the_answers_of_one(environment):
    code = """
import json, jax, jaxeda, numpy as np
variables = {"x": jaxeda.Real(-3, 3), "n": jaxeda.Integer(0, 9)}
problem = jaxeda.Problem(variables, lambda v, a: (v["x"] - 1) ** 2 + (v["n"] - a) ** 2)
runs = jaxeda.solve(problem, "edaiimv", runs=7, args=2.2, max_evaluations=500).runs
batch = jaxeda.solve_batch(problem, np.arange(7.0), "car", max_evaluations=6000)
print(json.dumps([len(jax.devices()), runs.objective.tolist(), batch.x["n"].tolist()]))
"""
    one, four = (
        json.loads(
            subprocess.check_output([sys.executable, "-c", code], env=environment | {"JAX_NUM_CPU_DEVICES": count})
        )
        for count in "14"
    )
    assert (one[0], four[0]) == (1, 4)
    np.testing.assert_allclose(four[1], one[1], rtol=1e-9)
    assert one[2] == four[2] == list(range(7))
