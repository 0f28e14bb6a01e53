"""One form of model, solved again and again in one process."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda import Binary, Integer, Problem, Real
from jaxeda.core import programs
from jaxeda.methods.branch_and_bound import tuning


def wells(shift):
    def objective(v):
        y = jnp.append(v["x"] - shift, v["n"] - 1)
        return 1 + jnp.sum(y**2 + 6 * jnp.sin(np.pi * y) ** 2)

    return Problem({"x": Real(-4, 4, 2), "n": Integer(-3, 3)}, objective)


def test_a_call_gives_the_same_bits_whatever_was_solved_before(monkeypatch):
    monkeypatch.setattr(tuning, "STEPS_WORTH_COMPILING", 60)  # Fewer than these solves take together.
    fresh = jaxeda.solve(wells(0.3), max_evaluations=100_000)
    others = [jaxeda.solve(wells(0.1 * k), seed=k, max_evaluations=100_000) for k in range(4, 9)]
    again = jaxeda.solve(wells(0.3), max_evaluations=100_000)
    assert [result.objective for result in (fresh, *others)] == pytest.approx([1] * 6)
    assert all(result.plan == fresh.plan for result in others)
    assert (again.evaluations, again.objective, *again.x["x"]) == (fresh.evaluations, fresh.objective, *fresh.x["x"])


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
