"""Models whose difficulty is a combinatorial choice, each with its optimum. Run it to solve each on five seeds."""

import sys

import jax.numpy as jnp
import numpy as np
from harness import timed

import jaxeda
from jaxeda import Binary, Categorical, Integer, Permutation, Problem, Real


def _distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.linalg.norm(a[:, None] - b, axis=-1)


def tour(form: str) -> Problem:
    cities = 100 * np.random.default_rng(9).random((11, 2))
    first, second = np.triu_indices(11, 1)
    variable, inequalities, equalities = {
        "integers": (Integer(0, 10, 11), lambda v: 1 - jnp.abs(v["k"][first] - v["k"][second]), None),
        "labels": (Categorical(range(11), 11), None, lambda v: jnp.eye(11)[v["k"]].sum(axis=0) - 1),
        "permutation": (Permutation(11), None, None),
    }[form]

    def length(v):
        k = v["k"].astype(int)
        return jnp.asarray(_distances(cities, cities))[k, jnp.roll(k, -1)].sum()

    return Problem({"k": variable}, length, inequalities, equalities, best_known=310.33)


def charges() -> Problem:
    unit, fixed = np.array([[2, 2, 2], [1, 2, 2], [3, 2, 1]]), np.array([[21, 26, 10], [18, 13, 27], [6, 16, 27]])
    return Problem(
        {"x": Real(0, np.inf, (3, 3))},
        lambda v: jnp.sum(unit * v["x"] + jnp.where(v["x"] > 0, fixed, 0)),
        equalities=lambda v: [v["x"].sum(axis=1) - np.array([13, 4, 8]), v["x"].sum(axis=0) - np.array([7, 9, 9])],
        best_known=119,
    )


def lot_sizing() -> Problem:
    random = np.random.default_rng(6)
    demand, setup, unit = random.integers(5, 40, 24), random.integers(40, 120, 24), random.uniform(1, 2, 24).round(2)
    return Problem(
        {"x": Real(0, np.inf, 24), "s": Real(0, np.inf, 24), "z": Binary(24)},
        lambda v: jnp.sum(setup * v["z"] + unit * v["x"] + 0.004 * v["x"] ** 2 + 0.8 * v["s"]),
        lambda v: v["x"] - 1e9 * v["z"],
        lambda v: jnp.append(0, v["s"][:-1]) + v["x"] - demand - v["s"],
        best_known=1960.902,
    )


def facilities() -> Problem:
    random = np.random.default_rng(8)
    weights = 50 * _distances(random.random((20, 2)), random.random((40, 2)))
    opening = random.uniform(10, 100, 20)
    return Problem(
        {"x": Real(0, np.inf, (20, 40)), "z": Binary(20)},
        lambda v: opening @ v["z"] + jnp.sum(weights * v["x"] ** 2),
        lambda v: v["x"] - v["z"][:, None],
        lambda v: v["x"].sum(axis=0) - 1,
        best_known=218.44,
    )


MODELS = {
    **{f"tour as {form}": tour(form) for form in ("integers", "labels", "permutation")},
    "charges": charges(),
    "lot sizing": lot_sizing(),
    "facilities": facilities(),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or MODELS:
        runs = [timed(lambda seed=seed: jaxeda.solve(MODELS[name], seed=seed, time_limit=60)) for seed in range(5)]  # noqa: B023
        right = sum(r.feasible and abs(r.objective - MODELS[name].best_known) < 0.006 for _, r in runs)
        proved, seconds = sum(r.optimal for _, r in runs), " ".join(f"{seconds:.1f}" for seconds, _ in runs)
        print(f"{name:22}{right} of 5 right, {proved} proved, in {seconds} s", flush=True)
