"""The plan says what ran, and the log says what it found."""

import json
import logging
import pickle
import re

import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda import Binary, Integer, Problem, Real
from jaxeda.core import internals
from jaxeda.methods import planner

pytestmark = pytest.mark.usefixtures("unoptimised")

SMALL = Problem(
    {"x": Real(-3, 3), "n": Integer(-5, 5)}, lambda v: 7 - (v["x"] - 1) ** 2 - (v["n"] - 2.2) ** 2, maximize=True
)
FEW = Problem({"b": Binary(6)}, lambda v, c: jnp.sin(c @ v["b"]))
WORTH = np.arange(1.0, 121)
LARGE = Problem({"b": Binary(120)}, lambda v: WORTH @ v["b"], lambda v: v["b"].sum() - 3, maximize=True)
FACTORISING = Problem({"x": Real(0, 1, 6)}, lambda v: jnp.linalg.slogdet(jnp.outer(v["x"], v["x"]) + jnp.eye(6))[1])

CALLS = {
    "few points": (lambda: jaxeda.solve(FEW, args=WORTH[:6]), "^enumeration$", "64 points", "NumPy"),
    "small algebra": (lambda: jaxeda.solve(SMALL), "^NLP branch and bound.*MIP search$", "small", "HiGHS"),
    "large algebra": (lambda: jaxeda.solve(LARGE), "^MIP search", "120 variables", "HiGHS"),
    "no algebra": (lambda: jaxeda.solve(FACTORISING, max_evaluations=500), "EDAIImv$", "reads as algebra", "NumPy"),
    "switched off": (lambda: jaxeda.solve(SMALL, jaxeda.Hybrid(master_problems=False)), "annealing$", "off", "NumPy"),
    "by name": (lambda: jaxeda.solve(SMALL, "edaiimv", max_evaluations=500), "^edaiimv$", "names", "compiled"),
    "a batch": (lambda: jaxeda.solve_batch(FEW, np.eye(6)), "^enumeration$", "64 points", "compiled"),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_result_says_what_ran_and_why(name):
    call, method, reason, device = CALLS[name]
    result = call()
    assert re.search(method, result.plan.method) and reason in result.plan.reason and device in result.plan.device
    assert all(word in str(result.plan) for word in ("cpu", "float64", result.plan.method, result.plan.reason))
    copy = pickle.loads(pickle.dumps(result))
    assert copy.plan == result.plan == (copy if name == "a batch" else copy.runs)[0].plan


def test_a_proved_result_prints_as_proved_whatever_its_status():
    batch, reached = jaxeda.solve_batch(FEW, np.eye(6)), jaxeda.solve(FEW, args=np.eye(6)[0], target=0.5)
    assert set(batch.status) == {"no_improvement"} and re.search(r"proved optimal +6", repr(batch))
    assert "no_improvement" not in repr(batch) and reached.status == "target_reached"
    for result in (batch[0], pickle.loads(pickle.dumps(batch))[0], reached):
        assert result.optimal and repr(result).startswith("Proved optimal.")


@pytest.mark.parametrize(("problem", "best", "part"), [(SMALL, 6.96, "steps"), (LARGE, 357, "MIP search")])
def test_the_log_has_the_plan_each_better_point_and_the_times(problem, best, part, caplog, capsys):
    quiet = jaxeda.solve(problem)
    assert not capsys.readouterr().out and not caplog.records
    result = jaxeda.solve(problem, verbose=True)
    lines = [record.getMessage() for record in caplog.records if record.name == "jaxeda"]
    assert capsys.readouterr().out.splitlines() == lines and str(result.plan) in "\n".join(lines)
    rows = [line.split(None, 5) for line in lines if re.match(r" *\d+\.\d\d ", line)]
    objectives = [float(row[2]) for row in rows]
    assert objectives == sorted(objectives) and objectives[-1] == pytest.approx(best) and all(row[5] for row in rows)
    assert float(rows[-1][3]) == pytest.approx(result.bound) and lines[-2].startswith("Proved optimal.")
    total, *parts = map(float, re.findall(r"\d+\.\d\d", lines[-1]))
    assert part in lines[-1] and total == pytest.approx(sum(parts), abs=0.05)
    assert (result.objective, result.evaluations) == (quiet.objective, quiet.evaluations)
    assert not logging.getLogger("jaxeda").handlers and not logging.getLogger("jaxeda").level


def test_the_commands_log_stays_out_of_its_json(command):
    printed = command("solve", "F1", "--verbose", "--json")
    assert json.loads(printed.stdout)["objective"] == pytest.approx(13) and "found by" in printed.stderr


def test_verbose_must_be_true_or_false():
    with pytest.raises(jaxeda.InputError, match="verbose must be True or False"):
        jaxeda.solve(SMALL, verbose="no")


def test_a_new_method_takes_one_entry_in_the_planner(monkeypatch):
    def guess(asked, hybrid):
        return asked.using("a guess", "It is tried first.", x0=np.array([1.0, 2])).wholly_in_numpy()

    monkeypatch.setattr(planner, "METHODS", (guess, *planner.METHODS))
    result = jaxeda.solve(SMALL, max_evaluations=50)
    assert result.plan.method == "a guess" and result.x == {"x": 1, "n": 2}


@pytest.mark.quick
def test_a_jax_without_the_private_names_still_solves(monkeypatch):
    monkeypatch.setattr(internals, "_private", lambda module, name: None)
    problem = Problem({"x": Real(-3, 3)}, lambda v: jnp.cosh(v["x"] - 1.25))
    assert jaxeda.solve(problem).x["x"] == pytest.approx(1.25, abs=1e-6)
