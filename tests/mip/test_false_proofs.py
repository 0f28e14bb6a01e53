"""Models that once got a false proof. Each is right now, and the check on proofs would refuse the old one by itself."""

import itertools
import logging
import threading

import highspy
import jax.numpy as jnp
import numpy as np
import pytest
import stress_proofs

import jaxeda
from jaxeda import Binary, Integer, Problem, Real
from jaxeda.methods.mip import highs, proof_check
from jaxeda.methods.mip.conditioning import Milp
from jaxeda.methods.mip.effort import Effort, Limits
from jaxeda.run import host_model
from jaxeda.symbolic import exactness, jumps, parameters, patterns, presolve, terms
from jaxeda.symbolic.linear import Box, LinearRows

RATES, WEIGHTS = np.array([1.3, 2.1, 0.7, 1.7, 2.9, 1.1]), np.array([2, 3.1, 1.2, 2.4, 4.5, 1.5])


def overflowing(v):
    return (v["b"] > 0).astype(np.int32) @ np.full(4, 2**30, np.int32) / 2.0**30 + v["x"]


# Each model, its optimum, and whether that must still be proved.
MODELS = {
    "a mean at the end of its range": (
        Problem(
            {"b": Binary(10), "x": Real(0, 1)}, lambda v: jnp.where(v["b"].mean() >= 1, -50, 0) + v["b"].sum() + v["x"]
        ),
        -40,
        True,
    ),
    "a floor at the end of its range": (
        Problem({"q": Real(0, 98)}, lambda v: 10 * jnp.floor(v["q"] / 49) - 0.1 * v["q"], maximize=True),
        10.2,
        True,
    ),
    "a negligible term": (
        Problem(
            {"x": Real(35, 100), "n": Integer(0, 5)},
            lambda v: 3 * v["n"] - v["x"] + jnp.exp(-v["x"]),
            lambda v: v["x"] - 20 * v["n"],
        ),
        -85,
        True,
    ),
    "tiny units": (
        Problem(
            {"x": Real(1e-15, 9e-15), "n": Integer(1, 5)},
            lambda v: v["n"] - 1e15 * v["x"],
            lambda v: 1e15 * v["x"] - 2 * v["n"],
        ),
        -4,
        True,
    ),
    # The two best rates for their weight go to 12, the third to 1, and x takes the 0.1 that is left.
    "a tiny objective": (
        Problem(
            {"n": Integer(0, 12, 6), "x": Real(0, 1)},
            lambda v: jnp.exp(-RATES @ v["n"] - v["x"]),
            lambda v: WEIGHTS @ v["n"] + 3 * v["x"] - 50,
        ),
        np.exp(-35.7 - 1 / 30),
        False,
    ),
    "the sign under a root": (
        Problem(
            {"q": Real(-10, 3, 6), "d": Real(1, 2, 6)},
            lambda v: jnp.sum(v["q"] + v["d"]),
            lambda v: v["q"] * jnp.sqrt(v["q"] ** 2) / v["d"] - 50,
        ),
        -54,
        False,
    ),
    "a scatter that applies a function": (
        Problem({"x": Real(-5, 3, 3)}, lambda v: v["x"].at[0].apply(jnp.abs).sum(), maximize=True),
        11,
        False,
    ),
    "a sum that overflows": (Problem({"b": Binary(4), "x": Real(0, 1)}, overflowing), -2, False),
    "a fault of HiGHS 1.14": (
        Problem(
            {"x": Integer(0, 20), "y": Real(8, 20)}, lambda v: v["x"] + 2 * v["y"], lambda v: 20.1 - v["x"] - v["y"]
        ),
        28.2,
        True,
    ),
}


@pytest.fixture(autouse=True)
def read_afresh(unoptimised):
    host_model._recent.clear()
    yield
    host_model._recent.clear()


def claims_nothing_false(result, problem, optimum):
    sign = -1 if problem.maximize else 1
    assert result.feasible and sign * result.objective >= sign * optimum - 1e-4 * abs(optimum)
    assert result.bound is None or sign * result.bound <= sign * optimum + 1e-9 * abs(optimum)
    assert not result.optimal or sign * result.objective <= sign * optimum + 1e-4 * abs(optimum)


@pytest.mark.parametrize("name", MODELS)
def test_the_optimum_is_found_and_no_claim_is_false(name):
    problem, optimum, is_proved = MODELS[name]
    result = jaxeda.solve(problem, max_evaluations=100_000)
    claims_nothing_false(result, problem, optimum)
    assert result.objective == pytest.approx(optimum, rel=1e-4, abs=0) and result.optimal >= is_proved


def without_margins(patch):
    patch.setattr(jumps, "JUMP_ROUNDING", 0.0)
    patch.setattr(terms, "JUMP_ROUNDING", 0.0)
    patch.setattr(presolve, "implied", lambda sides, box, real=presolve.implied: inward(real(sides, box)))


def inward(box):
    """As rounding to nearest may leave an end that is not a whole number."""
    return box._replace(upper=np.where(box.fixed | (box.upper % 1 == 0), box.upper, box.upper - 2e-14))


def with_narrow_ranges_fixed(patch):
    tighten_bounds = presolve.tighten_bounds
    patch.setattr(
        presolve, "tighten_bounds", lambda model, sides, box, _=None: tighten_bounds(model, sides, box, 1e-14)
    )


WITHOUT_THE_FIX = {
    "a mean at the end of its range": without_margins,
    "a floor at the end of its range": without_margins,
    "a negligible term": with_narrow_ranges_fixed,
    "tiny units": with_narrow_ranges_fixed,
    "the sign under a root": lambda patch: patch.setattr(patterns.Patterns, "_has_a_root", lambda *_: False),
    "a scatter that applies a function": lambda patch: patch.setattr(parameters, "are_known", lambda _: True),
    "a sum that overflows": lambda patch: patch.setattr(exactness, "may_overflow", lambda *_: False),
}


@pytest.mark.parametrize("name", WITHOUT_THE_FIX)
def test_the_check_alone_withdraws_the_false_proof(name, monkeypatch, caplog):
    problem, optimum, _ = MODELS[name]
    WITHOUT_THE_FIX[name](monkeypatch)
    with caplog.at_level(logging.INFO, "jaxeda"):
        claims_nothing_false(jaxeda.solve(problem, max_evaluations=30_000), problem, optimum)
    assert "bound was withdrawn" in caplog.text


def test_an_optimum_of_zero_is_proved_by_a_bound_that_does_not_pass_it():
    problem = Problem({"x": Real(-3, 3), "n": Integer(-5, 5)}, lambda v: (v["x"] - 1 / 3) ** 2 + (v["n"] - 2) ** 2)
    result = jaxeda.solve(problem)
    assert result.optimal and -1e-12 < result.bound <= 0 <= result.objective < 1e-15


@pytest.mark.parametrize("first", [0, 32, 64])
def test_generated_models_get_no_false_bound_even_without_the_check(first, monkeypatch):
    monkeypatch.setattr(proof_check, "check", lambda presolved, tangents, best, bound: proof_check.Verdict("", best))
    found = {seed: stress_proofs.outcome(seed) for seed in range(first, first + 32)}
    assert not [seed for seed in found if found[seed] == "false"] and list(found.values()).count("proved") >= 8


@pytest.mark.parametrize("horizon", [1e5, 1e8])
def test_a_schedule_in_timestamps_with_a_big_m(horizon):
    """The best of the six orders ends the jobs at 4, 14 and 7, which costs 3·4 + 4·14 + 4·7 = 96."""
    epoch, lengths, weights, releases = 1.7e9, np.array([2.0, 7, 2]), np.array([3.0, 4, 4]), np.array([2.0, 0, 5])
    first, second = np.triu_indices(3, 1)

    def overlaps(v):
        starts, ends, big = v["start"], v["start"] + lengths, 2 * horizon
        return [ends[first] - starts[second] - big * v["swap"], ends[second] - starts[first] - big * (1 - v["swap"])]

    variables = {"start": Real(epoch + releases, epoch + horizon), "swap": Binary(3)}
    problem = Problem(variables, lambda v: weights @ (v["start"] - epoch + lengths), overlaps)
    claims_nothing_false(result := jaxeda.solve(problem, max_evaluations=30_000), problem, 96)
    assert result.objective == pytest.approx(96, rel=1e-4)


def test_the_last_digits_of_a_large_real_close_no_gap():
    problem = Problem(
        {"t": Real(1.7e9, 2.7e9), "n": Integer(0, 3)},
        lambda v: v["t"] - 1.7e9 + v["n"],
        lambda v: 1.7e9 + 5 - v["t"] - v["n"] / 2,
    )
    claims_nothing_false(result := jaxeda.solve(problem, max_evaluations=30_000), problem, 5)
    assert result.objective == pytest.approx(5, rel=1e-4)


@pytest.mark.parametrize("loss", ["every point", "the best points"])
def test_a_master_whose_presolve_loses_points_proves_nothing(loss, monkeypatch):
    """As that of HiGHS 1.16 does on netmod_dol2."""
    run, worth, weights = highspy.Highs.run, *np.random.default_rng(1).uniform(1, 2, (2, 14))

    def faulty(self):
        if self.getOptionValue("presolve")[1] != "off":
            count = self.getNumCol()
            least = 1e9 if loss == "every point" else 0
            self.addRow(least, np.inf, count, np.arange(count), np.array(self.getLp().col_cost_))
        return run(self)

    monkeypatch.setattr(highspy.Highs, "run", faulty)
    rows = LinearRows(np.zeros(14, np.intp), np.arange(14), weights, np.array([-np.inf]), np.array([9.0]))
    milp = Milp(-worth, Box(np.zeros(14), np.ones(14)), np.ones(14, bool), rows)
    points = np.array(list(itertools.product([0, 1], repeat=14)))
    best, known = -np.max(points[points @ weights <= 9] @ worth), -worth[:3].sum()
    effort = Effort(np.random.default_rng(0), Limits(10**9, -np.inf, np.inf, threading.Event()))
    assert highs.solve(milp, effort, 1000, known, 1e-6, objective_size=abs(known)).bound == pytest.approx(best, 1e-4)


def test_netmod_dol2_gets_no_bound_beyond_its_optimum(shared):
    result = jaxeda.solve(jaxeda.read_nl(shared / "data" / "minlplib_medium" / "netmod_dol2.nl"), time_limit=20)
    assert -1 < result.bound <= -0.56000837 <= result.objective + 1e-6
