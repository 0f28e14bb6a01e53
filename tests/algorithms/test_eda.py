import shutil
import subprocess

import numpy as np
import pytest
from peers import evolution

import jaxeda
import problems_jax
from jaxeda.study import statistics


def test_repulsion_is_what_escapes_the_trap_of_f1():
    problem = problems_jax.get("F1")
    whole, without = (jaxeda.solve(problem, jaxeda.EDAIImv(repulsion=on), runs=10) for on in (True, False))
    np.testing.assert_allclose(whole.runs.objective, 13, atol=1e-4)
    assert np.median(without.runs.objective) == pytest.approx(17, abs=1e-4)
    assert whole.history.restarts[:, -1].all() and not without.history.restarts.any()


def test_each_switch_changes_the_search(bowl):
    switches = [
        {},
        {"histogram": False},
        {"mutation": False},
        {"learning": "off"},
        {"order": "penalty", "inequality_penalty": 0.1},
    ]
    results = [
        jaxeda.solve(bowl, jaxeda.EDAIImv(**switch), args=np.array([2.9, 1]), max_evaluations=1000)
        for switch in switches
    ]
    # Any one generation may be a fresh uniform one, which no switch changes.
    seen = {b"".join(members["x"].tobytes() for members in result.history.populations.values()) for result in results}
    assert len(seen) == len(switches)


@pytest.mark.parametrize("name", ["F3", "F7", "F14"])
def test_results_cannot_be_told_from_the_c_loop(name, shared, tmp_path):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    subprocess.run(["cc", "-O2", "-o", tmp_path / "eda", shared / "baseline" / "eda.c", "-lm"], check=True)
    problem = problems_jax.get(name)
    runs = jaxeda.solve(problem, "edaiimv", runs=40).runs
    samples = np.where(runs.feasible, runs.objective, np.nan), evolution.c_loop(str(tmp_path / "eda"), 40, name)[1]
    scored = [statistics.scored(problem, problem.best_known, f, np.isnan(f) * 1.0, 1e-4) for f in samples]
    assert statistics.rank_sum(*scored, 1e-4)[0] > 0.001
