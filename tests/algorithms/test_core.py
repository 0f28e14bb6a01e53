"""The same promises, for every algorithm."""

import dataclasses
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda.core import platforms
from jaxeda.methods.registry import ALGORITHMS
from jaxeda.search.base import engine_of

COSTS = {"steel": 3.0, "oak": 1.0, "tin": 2.0}
ALL_KINDS = jaxeda.Problem(
    {
        "x": jaxeda.Real(-3, 3),
        "n": jaxeda.Integer(-3, 3),
        "b": jaxeda.Binary(),
        "d": jaxeda.Discrete([0.5, 1.25, 4]),
        "c": jaxeda.Categorical(list(COSTS)),
    },
    lambda v: (
        -((v["x"] - 1) ** 2 + (v["n"] - 2.2) ** 2 - v["b"] + (v["d"] - 1) ** 2 + jnp.array([*COSTS.values()])[v["c"]])
    ),
    lambda v: v["x"] + v["n"] - 2.5,
    maximize=True,
)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.quick] * (name in ("hybrid", "edaiimv"))) for name in ALGORITHMS]
)
def test_it_finds_the_optimum_within_its_budget_and_compiles_once(name, compilations):
    kind, name = ALGORITHMS[name], jaxeda.Hybrid(patience=100) if name == "hybrid" else name
    result = jaxeda.solve(ALL_KINDS, name, runs=3, max_evaluations=60_010)
    assert result.x == {"x": pytest.approx(0.5, abs=1e-3), "n": 2, "b": 1, "d": 1.25, "c": "oak"}
    assert result.objective == pytest.approx(-(0.25 + 0.04 + 0.0625), abs=1e-3)
    assert all(60_010 - engine_of(kind()).generation_size < spent <= 60_010 for spent in result.runs.evaluations)
    assert result.status == "evaluation_limit"
    assert compilations
    compilations.clear()
    again = jaxeda.solve(ALL_KINDS, name, runs=3, max_evaluations=60_010)
    np.testing.assert_equal(again.history.objective, result.history.objective)
    jaxeda.solve(ALL_KINDS, name, runs=3, seed=5, max_evaluations=3000)
    assert not compilations


@pytest.mark.parametrize("name", ALGORITHMS)
def test_the_step_lowers_for_cuda_with_no_host_callback_and_keeps_its_state(name, x64):
    algorithm = ALGORITHMS[name]()
    keys = jax.random.split(jax.random.key(0), 2)
    state = jax.eval_shape(jax.vmap(lambda key: algorithm.init(ALL_KINDS, key)), keys)
    traced = jax.jit(jax.vmap(lambda state: algorithm.step(ALL_KINDS, state, axis_name="run"), axis_name="run")).trace(
        state
    )
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    if name in ("edaiimv", "car"):  # On a CPU, a restart stays a real branch.
        on_a_cpu = traced.lower(lowering_platforms=("cpu",)).as_text()
        assert on_a_cpu.count("stablehlo.case") > text.count("stablehlo.case")
    chex.assert_trees_all_equal_shapes_and_dtypes(traced.out_info, state)


def test_the_shortcuts_of_a_cpu_change_no_result(x64):
    algorithm = jaxeda.EDAIImv(patience=5)

    def run(key):
        first = algorithm.init(ALL_KINDS, key)
        return jax.lax.fori_loop(0, 200, lambda _, state: algorithm.step(ALL_KINDS, state, axis_name="run"), first)

    def on(backend):
        with platforms.compiling_for(types.SimpleNamespace(platform=backend)):
            traced = jax.jit(jax.vmap(run, axis_name="run")).trace(keys)
        return str(traced.jaxpr).count("cond["), traced.lower().compile()(keys)

    keys = jax.random.split(jax.random.key(0), 3)
    (more, with_shortcuts), (fewer, without) = on("cpu"), on("gpu")
    assert more > fewer
    assert without.restarts.all()
    chex.assert_trees_all_equal(with_shortcuts, without)


@pytest.mark.parametrize("name", [pytest.param("edaiimv", marks=pytest.mark.quick), "hybrid"])
def test_the_core_runs_in_a_users_float32_scan_and_vmap(name, bowl):
    algorithm = ALGORITHMS[name]()

    def run(key, data):
        state = algorithm.init(bowl, key, data, max_evaluations=100_000 if name == "hybrid" else 10_000)
        return jax.lax.scan(lambda state, _: (algorithm.step(bowl, state, data), None), state, length=200)[0].best.x

    program = jax.jit(jax.vmap(run), compiler_options={"xla_backend_optimization_level": 0})  # It compiles sooner.
    x = program(jax.random.split(jax.random.key(0), 2), jnp.array([[1.0, 2.2], [2.5, -3.9]]))
    assert x.dtype == np.float32
    np.testing.assert_allclose(x, [[1, 2], [2, -4]], atol=2e-3)


def test_a_numeric_parameter_sweeps_under_vmap(bowl, x64):
    data = jnp.array([1.0, 2.2])

    @jax.jit
    def run(rate):
        algorithm = jaxeda.EDAIImv(mutation_rate=rate)
        state = algorithm.init(bowl, jax.random.key(1), data)
        return jax.lax.fori_loop(0, 4, lambda _, state: algorithm.step(bowl, state, data), state).search.population.x

    swept = jax.vmap(run)(jnp.array([0.0, 1.0]))
    assert not np.allclose(swept[0], swept[1])
    np.testing.assert_allclose(swept[1], run(1.0))


@pytest.mark.parametrize("name", ["edamv", "psomv", "car", "hybrid"])
def test_the_model_is_never_evaluated_outside_its_bounds(name):
    seen = []

    def record(point):
        seen.append(np.array(point))
        return np.float32(0)

    def objective(v):
        point = jax.lax.stop_gradient(jnp.stack([v["x"], v["n"]]))
        return v["x"] - v["n"] + jax.pure_callback(record, jax.ShapeDtypeStruct((), np.float32), point)

    result = jaxeda.solve(
        jaxeda.Problem({"x": jaxeda.Real(1, 2), "n": jaxeda.Integer(-1, 3)}, objective), name, max_evaluations=2400
    )
    assert len(seen) > 1000
    assert (np.min(seen, axis=0) >= [1, -1]).all() and (np.max(seen, axis=0) <= [2, 3]).all()
    assert result.x["n"] == 3


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: jaxeda.EDAIImv(mutation_rate=2), "mutation_rate must be a number from 0 to 1"),
        (lambda: jaxeda.EDAIImv(bins=2.5), "whole"),
        (lambda: jaxeda.EDAIImv(learning="mixd"), "did you mean 'mixed'"),
        (lambda: jaxeda.CaR(population_size=3), "at least 4"),
    ],
)
def test_bad_parameters_are_refused(make, cause):
    with pytest.raises(jaxeda.InputError, match=cause):
        make()


def test_parameters_are_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        jaxeda.EDAIImv().bins = 4
