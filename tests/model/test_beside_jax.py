"""jaxeda in a program that has JAX code of its own, in a process whose default is float32."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental import io_callback

import jaxeda
from jaxeda import InputError, Integer, Problem, Real
from jaxeda.core import platforms

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SHORT = {"max_evaluations": 4000}


def test_the_process_is_in_float32():
    assert jnp.ones(1).dtype == np.float32


@pytest.mark.quick
@settings(max_examples=12)
@given(st.lists(st.sampled_from(["eager", "jit", "grad", "evaluate", "solve", "as args"]), min_size=3, max_size=6))
def test_the_users_calls_and_our_solves_leave_each_other_alone(actions):
    c = np.array([1000.1, 2.3])

    def distance(x):
        return jnp.sum((x - c) ** 2)

    compiled, slope, x = jax.jit(distance), jax.jit(jax.grad(distance)), jnp.array([1000.0, 2.0])
    box, gap = {"x": Real([990, 0], [1010, 5])}, np.float32([1000, 2]) - np.float32(c)
    problems = [Problem(box, lambda v: distance(v["x"])), Problem(box, lambda v: compiled(v["x"]))]
    for i, action in enumerate([*actions, "eager", "jit", "grad"]):
        if action == "evaluate":
            assert problems[i % 2].evaluate({"x": c}).objective == 0
        elif action == "solve":
            np.testing.assert_allclose(jaxeda.solve(problems[i % 2], **SHORT).x["x"], c, rtol=0, atol=1e-6)
        elif action == "as args":
            assert Problem(box, lambda v, a: jnp.sum(v["x"] - a)).evaluate({"x": c}, c).objective == 0
        else:
            found = {"eager": distance, "jit": compiled, "grad": slope}[action](x)
            assert found.dtype == (x * c).dtype == np.float32
            np.testing.assert_allclose(found, 2 * gap if action == "grad" else np.sum(gap**2), rtol=1e-6)


def test_the_core_in_float32_and_a_solve_share_a_problem():
    c = np.array([0.1, 1000.1])
    problem, algorithm = Problem({"x": Real(0, 2000, shape=2)}, lambda v: jnp.sum((v["x"] - c) ** 2)), jaxeda.EDAIImv()
    step = jax.jit(lambda key: algorithm.step(problem, algorithm.init(problem, key)).best.objective)
    before = step(jax.random.key(0))
    np.testing.assert_allclose(jaxeda.solve(problem, **SHORT).x["x"], c, rtol=0, atol=1e-6)
    jax.clear_caches()
    assert step(jax.random.key(0)) == before and before.dtype == np.float32


@pytest.mark.parametrize("source", ["jax.numpy", ".nl"])
def test_an_optimum_goes_from_float32_to_float64(source, samples):
    c = np.array([0.1, 0.7])
    problem = Problem({"x": Real(0, 9, 2)}, lambda v: jnp.sum((v["x"] - c) ** 2))
    problem = jaxeda.read_nl(samples / "plant.nl") if source == ".nl" else problem
    best = jax.jit(lambda key: jaxeda.optimum(problem, key=key, algorithm="edaiimv").objective)
    single = best.lower(jax.random.key(0))
    with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True):
        double = best.lower(jax.random.key(0))
    assert (single.out_info.dtype, double.out_info.dtype) == (np.float32, np.float64)


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_a_key_works_in_args_in_a_closure_and_as_the_seed(make):
    key = make(7)
    wanted = float(jax.random.normal(key, dtype=jnp.float32))

    def objective(v, key):
        return (v["x"] - jax.random.normal(key, dtype=jnp.float32)) ** 2

    for problem, args in [
        (Problem({"x": Real(-4, 4)}, objective), key),
        (Problem({"x": Real(-4, 4)}, lambda v: objective(v, key)), None),
    ]:
        by_key, by_number = (jaxeda.solve(problem, args=args, seed=seed, **SHORT) for seed in (key, 7))
        assert by_key.x["x"] == pytest.approx(wanted, abs=1e-6)
        np.testing.assert_equal(by_key.history.objective, by_number.history.objective)


def test_keys_make_a_batch():
    keys = jax.random.split(jax.random.key(0), 3)
    problem = Problem(
        {"n": Integer(0, 99)}, lambda v, key: jnp.abs(v["n"] - jax.random.randint(key, (), 0, 99, jnp.int32))
    )
    found = jaxeda.solve_batch(problem, keys, "edaiimv", **SHORT).x["n"]
    assert found.tolist() == [jax.random.randint(key, (), 0, 99) for key in keys]


def test_a_model_draws_what_the_users_own_call_does():
    problem = Problem({"x": Real(-4, 4)}, lambda v: v["x"] * jax.random.normal(jax.random.key(0)))
    assert problem.evaluate({"x": 1}).objective == pytest.approx(float(jax.random.normal(jax.random.key(0))))


def test_leaves_that_are_no_arrays_are_static():
    problem = Problem({"x": Real(0, 2)}, lambda v, a: a["f"](v["x"]) * a["scale"] if a["mode"] == "on" else 0.0)
    values = [
        problem.evaluate({"x": 1}, {"f": f, "mode": mode, "scale": 2}).objective
        for f, mode in [(jnp.exp, "on"), (jnp.sin, "on"), (jnp.sin, "off")]
    ]
    assert values == pytest.approx([2 * np.e, 2 * np.sin(1), 0])


def test_an_object_in_args_may_be_edited_between_calls():
    problem, settings = Problem({"x": Real(0, 2)}, lambda v, a: a.scale * v["x"]), types.SimpleNamespace(scale=2.0)
    before, settings.scale = problem.evaluate({"x": 1}, settings).objective, 3.0
    assert (before, problem.evaluate({"x": 1}, settings).objective) == (2, 3)


@pytest.mark.quick
@pytest.mark.parametrize(
    "scope",
    [
        lambda: jax.set_mesh(jax.make_mesh((1,), ("a",))),
        jax.disable_jit,
        lambda: jax.numpy_rank_promotion("raise"),
        lambda: jax.numpy_dtype_promotion("strict"),
        lambda: jax.debug_nans(True),
        lambda: jax.transfer_guard("disallow"),
        jax.checking_leaks,
    ],
)
def test_a_solve_works_under_the_callers_settings_and_leaves_them(scope):
    problem = Problem(
        {"x": Real(-1, 3), "n": Integer(0, 5)}, lambda v: (jnp.sqrt(v["x"]) - 1) ** 2 + (v["n"] - 2.2) ** 2
    )
    with scope():
        before = dict(jax.config.values), jax.sharding.get_abstract_mesh()
        for algorithm in ("hybrid", "edaiimv"):
            assert jaxeda.solve(problem, algorithm, **SHORT).x == {"x": pytest.approx(1, abs=1e-2), "n": 2}
        assert (dict(jax.config.values), jax.sharding.get_abstract_mesh()) == before


@pytest.mark.parametrize(("algorithm", "ordered"), [("hybrid", False), ("edaiimv", False), ("edaiimv", True)])
def test_an_io_callback_works_with_several_runs(algorithm, ordered):
    seen = []

    def objective(v):
        return io_callback(lambda n: seen.append(n) or np.abs(n - 3), v["n"], v["n"], ordered=ordered)

    result = jaxeda.solve(Problem({"n": Integer(0, 9)}, objective), algorithm, runs=2, max_evaluations=200)
    assert result.runs.x["n"].tolist() == [3, 3] and len(seen) >= result.runs.evaluations.sum()


@pytest.mark.parametrize("algorithm", ["hybrid", "edaiimv"])
def test_an_error_from_the_model_never_loses_the_best_point(algorithm):
    calls = []

    def simulate(x):
        calls.append(x)
        if len(calls) in range(300, 100_000) and x < -0.5:
            raise OSError("the licence server is gone")
        return np.abs(x - 1)

    problem = Problem({"x": Real(-3, 3)}, lambda v: jax.pure_callback(simulate, v["x"], v["x"]))
    with pytest.warns(UserWarning, match="licence server"):
        result = jaxeda.solve(problem, algorithm, max_evaluations=1500)
    assert result.feasible and result.objective <= min(abs(float(x) - 1) for x in calls[:250])


@pytest.mark.parametrize("algorithm", ["hybrid", "edaiimv"])
def test_a_model_that_always_raises_gives_its_error(algorithm):
    problem = Problem({"x": Real(-3, 3)}, lambda v: jax.pure_callback(lambda x: 1 / 0, v["x"], v["x"]))
    with pytest.raises(InputError, match="ZeroDivisionError"):
        jaxeda.solve(problem, algorithm, max_evaluations=100)


def test_the_default_device_is_honoured(monkeypatch):
    cpu = jax.devices("cpu")[0]
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [cpu] if backend == "cpu" else ["a GPU"])
    assert platforms.devices() == ["a GPU"]
    for chosen in (cpu, "cpu"):
        with jax.default_device(chosen):
            assert platforms.devices() == [cpu]
            assert jaxeda.solve(Problem({"n": Integer(2, 5)}, lambda v: v["n"]), "edaiimv", **SHORT).x == {"n": 2}


@pytest.mark.parametrize(("values", "typed"), [([0.1, 0.25], True), (np.random.default_rng(0).normal(size=9), False)])
def test_only_typed_float32_numbers_are_restored(values, typed):
    found = Problem({"x": Real(0, 1)}, lambda v, a: a[0] * v["x"]).evaluate({"x": 1}, jnp.array(values))
    assert found.objective == (values[0] if typed else float(np.float32(values[0])))
