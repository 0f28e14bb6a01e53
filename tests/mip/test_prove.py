"""`prove=True`, and the loops and sorts that read as algebra."""

import itertools
import time

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies
from scipy import optimize

import jaxeda
import problems_jax
from jaxeda import Binary, Discrete, Integer, Problem, Real
from jaxeda.core.scopes import float64
from jaxeda.methods.scip import process as scip
from jaxeda.methods.scip import prover
from jaxeda.model.problem import flat_of
from jaxeda.run import host_model

pytest.importorskip("pyscipopt")

GRID = np.linspace(-2, 3, 500_001)
CURVES = {
    "waves": lambda xp, x, n: xp.sin(3 * x) * n + xp.cos(5 * x) + 0.1 * x**3 + 9,
    "saturating": lambda xp, x, n: xp.tanh(2 * x) * xp.arctan(x - n) + xp.sqrt(x + 2.5) * xp.log(n + 2) + 3,
    "kinks": lambda xp, x, n: 9 - xp.maximum(x * n, 1 - x) * xp.abs(x - 1) + xp.exp(x),
    "jumps": lambda xp, x, n: xp.where(x * x < n + 0.2, xp.cos(4 * x), 2.0) + xp.floor(1.3 * x) ** 2 + n * x / 7 + 5,
}


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize("maximize", [False, True])
def test_a_nonconvex_optimum_is_proved_and_agrees_with_a_fine_grid(name, maximize):
    values, sign = [0, 0.5, 2, 3.5], -1 if maximize else 1
    problem = Problem(
        {"x": Real(-2, 3), "n": Discrete(values)}, lambda v: sign * CURVES[name](jnp, v["x"], v["n"]), maximize=maximize
    )
    least = min(CURVES[name](np, GRID, n).min() for n in values)
    result = jaxeda.solve(problem, prove=True, time_limit=120)
    assert result.optimal and result.status == "no_improvement"
    assert sign * result.bound <= least and sign * result.objective == pytest.approx(least, rel=1e-4)


def test_scips_point_is_taken_when_ours_is_worse():
    problem = problems_jax.get("F9")
    result = jaxeda.solve(problem, "edaiimv", max_evaluations=50, prove=True, time_limit=120)
    assert result.optimal and problem.evaluate(result.x).feasible
    assert result.bound <= problem.best_known == pytest.approx(result.objective, rel=1e-4)


def test_a_root_of_a_product_of_sums_is_not_lost(shared):
    problem = jaxeda.read_nl(shared / "data" / "minlplib" / "st_e36.nl")
    result = jaxeda.solve(problem, "edaiimv", max_evaluations=50, prove=True, time_limit=20)
    assert result.bound <= -246  # MINLPLib's optimum.


def test_infeasibility_is_proved():
    problem = Problem({"x": Real(-2, 2, 2)}, lambda v: v["x"][0], lambda v: [1 - v["x"].prod(), v["x"] @ v["x"] - 1.9])
    result = jaxeda.solve(problem, prove=True, time_limit=120)
    assert (result.status, result.bound) == ("no_feasible_point", None) and "No point is feasible" in result.message


@pytest.mark.parametrize("claim", [10.0, np.inf])
def test_a_false_bound_is_withdrawn(claim, monkeypatch):
    monkeypatch.setattr(scip.Scip, "news", lambda self, seconds: vars(self).update(bound=claim))
    with pytest.warns(UserWarning, match="withdrawn"):
        result = jaxeda.solve(Problem({"x": Real(-2, 3)}, lambda v: jnp.sin(3 * v["x"]) * v["x"]), prove=True)
    assert result.feasible and not result.optimal


@pytest.mark.parametrize("ending", ["time_limit", "interrupted"])
def test_the_wait_for_a_hard_proof_ends_and_leaves_no_process(ending, monkeypatch):
    started, begin, late, clock = [], scip.Scip.__init__, [0], time.perf_counter
    monkeypatch.setattr(scip.Scip, "__init__", lambda self, model: started.append(self) or begin(self, model))
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + late[0])
    mix = np.random.default_rng(0).normal(size=(20, 20))
    problem = Problem({"x": Real(-3, 3, 20)}, lambda v: jnp.sum(jnp.sin(mix @ v["x"]) * v["x"]))

    def callback(progress):
        if started[0].bound > -np.inf and ending == "interrupted":
            raise KeyboardInterrupt
        late[0] = 1000 * (started[0].bound > -np.inf)

    result = jaxeda.solve(problem, prove=True, max_evaluations=2000, time_limit=600, callback=callback)
    assert result.status == ending and result.bound < result.objective and not result.optimal
    assert started[0]._process.poll() is not None


@pytest.mark.parametrize("cause", ["not installed", "algebra", "black box", "too small"])
def test_one_line_says_why_there_is_no_proof(cause, monkeypatch):
    if cause == "not installed":
        monkeypatch.setattr(prover.importlib.util, "find_spec", lambda name: None)
    function = {"algebra": jax.scipy.special.erf, "too small": lambda x: jnp.sin(1e-10 * x)}.get(cause, jnp.sin)
    kind = jaxeda.BlackBox if cause == "black box" else Problem
    with pytest.warns(UserWarning, match=cause):
        result = jaxeda.solve(kind({"x": Real(0, 1e10)}, lambda v: function(v["x"])), prove=True, max_evaluations=100)
    assert result.feasible


def test_pyomo_gets_the_proof_and_the_bound(environment, monkeypatch):
    import pyomo.environ as pyo

    monkeypatch.setenv("PATH", environment["PATH"])
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(-2, 3))
    model.cost = pyo.Objective(expr=pyo.sin(3 * model.x) * model.x)
    model.bestbound = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    outcome = pyo.SolverFactory("asl:jaxeda").solve(model, options={"prove": 1})
    least = np.min(np.sin(3 * GRID) * GRID)
    assert outcome.solver.id == 0 and 1.0001 * least <= model.bestbound[model.cost] <= least


def test_a_control_model_with_a_scan_is_proved():
    def run(on):
        def step(heat, inputs):
            heat = 0.8 * heat + 3 * inputs[0]
            return heat, (heat - inputs[1]) ** 2

        return jax.lax.scan(step, 1.0, (on, np.linspace(2, 9, 18)))[1].sum()

    result = jaxeda.solve(Problem({"on": Binary(18), "x": Real(0, 1)}, lambda v: run(v["on"]) + v["x"]))
    every, heat, cost = np.array(list(itertools.product([0, 1], repeat=18))), 1.0, 0.0
    for on, wanted in zip(every.T, np.linspace(2, 9, 18), strict=True):
        heat = 0.8 * heat + 3 * on
        cost = cost + (heat - wanted) ** 2
    assert result.optimal and result.bound <= cost.min() == pytest.approx(result.objective, rel=1e-4)


@pytest.mark.parametrize("worst", [lambda losses: jax.lax.top_k(losses, 5)[0], lambda losses: jnp.sort(losses)[-5:]])
def test_a_cvar_model_is_proved_and_agrees_with_its_linear_program(worst):
    losses = np.random.default_rng(0).normal(0.1, 1, size=(60, 6))
    problem = Problem(
        {"n": Integer(0, 9, 6)}, lambda v: worst(losses @ v["n"]).mean(), None, lambda v: v["n"].sum() - 12
    )
    result = jaxeda.solve(problem)
    rows = [
        optimize.LinearConstraint(np.hstack([losses, -np.ones((60, 1)), -np.eye(60)]), ub=0),
        optimize.LinearConstraint(np.repeat([1, 0], [6, 61]), 12, 12),
    ]
    bounds = optimize.Bounds(np.repeat([0, -np.inf, 0], [6, 1, 60]), np.repeat([9, np.inf], [6, 61]))
    cost, whole = np.repeat([0, 1, 0.2], [6, 1, 60]), np.arange(67) < 6
    least = optimize.milp(cost, constraints=rows, bounds=bounds, integrality=whole).fun
    assert result.optimal and result.objective == pytest.approx(least, rel=1e-4)


@hypothesis.given(strategies.integers(0, 10**6))
@hypothesis.settings(max_examples=15)
def test_unrolled_loops_and_sorts_have_the_models_own_values(seed):
    random = np.random.default_rng(seed)
    n, weights = int(random.integers(2, 8)), random.normal(size=8)
    k, axis = int(random.integers(1, n + 1)), seed % 2

    def objective(v):
        def step(carry, row):
            return (jnp.sin(carry[0]) + row[0] * v["x"][0, 0], carry[1] + 1), (carry[0] * carry[1], jnp.sort(row)[1])

        (last, _), (a, b) = jax.lax.scan(step, (0.5, 1.0), v["x"], reverse=bool(axis))
        ordered = jnp.sort(v["x"], axis=axis)[::-1].ravel()[k:][:8]
        top = jax.lax.top_k(v["x"].T, k)[0][:, -1].sum()
        return last + weights[:n] @ (a - 2 * b) + weights[: len(ordered)] @ ordered + top

    problem, x = Problem({"x": Real(-2, 2, (n, 3))}, objective), random.uniform(-2, 2, (n, 3))
    with float64():
        model = flat_of(problem).model()
        lifted = host_model.read(model).lifted(model, np.inf)
    value = lifted.cost @ lifted.completed(x.ravel()) + lifted.offset
    assert value == pytest.approx(problem.evaluate({"x": x}).objective, abs=1e-10)
