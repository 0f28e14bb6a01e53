"""One form of model, solved again and again in one process."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda import Binary, Integer, Problem, Real
from jaxeda._jax import programs
from jaxeda.hybrid import tuning


def wells(shift):
    def objective(v):
        y = jnp.append(v["x"] - shift, v["n"] - 1)
        return 1 + jnp.sum(y**2 + 6 * jnp.sin(np.pi * y) ** 2)

    return Problem({"x": Real(-4, 4, 2), "n": Integer(-3, 3)}, objective)


def test_an_edited_model_gets_the_compiled_search_and_the_same_call_repeats(monkeypatch, tmp_path, unoptimised):
    monkeypatch.setattr(tuning, "LONG_SOLVE", 1)
    first, hurried = jaxeda.solve(wells(0.3)), jaxeda.solve(wells(0.7), time_limit=10)
    edited, again = jaxeda.solve(wells(1.1)), jaxeda.solve(wells(0.3))
    saved = jaxeda.solve(wells(1.2), checkpoint=tmp_path / "run.npz")
    results = first, hurried, edited, again, saved
    assert ["NumPy" in result.plan.device for result in results] == [True, True, False, True, True]
    assert [result.objective for result in results] == pytest.approx([1] * 5)
    assert (again.evaluations, again.objective) == (first.evaluations, first.objective)


def test_optimum_on_its_own_is_loaded_from_our_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("JAXEDA_CACHE_MB", raising=False)

    def packed(room):
        worth = np.array([3.0, 4, 5, 1, 2])
        problem = Problem({"z": Binary(5)}, lambda v: -worth @ v["z"], lambda v: v["z"].sum() - room)
        return jaxeda.optimum(problem).objective

    assert packed(2.0) == -9
    programs._in_memory.clear()
    monkeypatch.setattr(programs, "_lowered", None)
    assert packed(3.0) == -12 == jax.jit(packed)(3.0)
    with jax.disable_jit():
        assert packed(1.0) == -5
