"""Try to get a wrong derivative of `optimum`: seeded models against central differences.

    python scripts/benchmarks/stress_derivatives.py --forms 36

A form fixes the kinds of term, the units, the bounds and an order of `jit`, `vmap` and `grad`, and compiles once. Each
of its models has coefficients of its own.
"""

import argparse
import collections
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import on_each_core

import jaxeda
from jaxeda import Integer, Problem, Real
from jaxeda.core.scopes import float64

MODELS_A_FORM, STEP = 12, 1e-4
ORDERS = list(itertools.permutations(["jit", "vmap", "grad"]))
# Each takes three reals t that are mostly in [0, 1], and six numbers p.
TERMS = {
    "smooth": lambda t, p: jnp.exp(p[0] * t[0] - t[1]) + jnp.sqrt(1 + (t[2] - p[1]) ** 2),
    "linear": lambda t, p: -p[:3] @ t - jnp.sum((t - p[3:]) ** 2),  # It cancels the squares of every objective.
    "kinks": lambda t, p: jnp.abs(t - p[:3]).sum() + jnp.maximum(t[0] + p[1], t[1]),
    "hidden kinks": lambda t, p: jnp.where(t[0] > p[0], t[0] - p[0], p[0] - t[0]) + jax.lax.cummax(t - p[:3]).sum(),
    "roots": lambda t, p: (0.1 + p[0] ** 2) * jnp.sqrt(t[0]) - 0.3 * jnp.sqrt(t[1]),
    "entropy": lambda t, p: 0.1 * t @ jnp.log(t) + p[:3] @ t,
    "thresholds": lambda t, p: jnp.where(t[0] > 0, 0.1 + p[0] * t[0], 0) + 0.3 * jnp.floor(2 * t[1] + p[1]),
    "negligible terms": lambda t, p: jnp.exp(-40 - 30 * t[0] * p[0]) + 1e-12 * p[1] * t[2] + (t[1] - p[2]) ** 4,
    "divisions": lambda t, p: (t[0] - p[0]) ** 2 / (0.2 + t[1]) + p[1] ** 2 / (1 + t[2]),
    "signs": lambda t, p: (t[0] - p[0]) * jnp.sqrt((t[0] - p[0]) ** 2 + 1e-3) + t[1] * t[2] * p[1],
    "arrays": lambda t, p: (
        t.at[0].apply(jnp.sin) @ jnp.cumsum(p[:3] * t[::-1]) / 3 + jnp.linalg.norm(t + 1 + p[:3] ** 2)
    ),
}


def form_of(seed: int) -> tuple[Any, str]:
    """A function from a model's numbers to one number made of its answer, and the form's kind."""
    random, kind = np.random.default_rng(seed), list(TERMS)[seed % len(TERMS)]
    unit = 10.0 ** (random.integers(-15, 16, 3) * (seed % 3 == 1))
    scale = 10.0 ** (random.integers(-15, 16) * (seed % 4 >= 2))
    shift = unit * random.choice([0, -2, 1e3], 3) * (kind not in ("roots", "entropy", "thresholds"))
    top = np.where(random.random(3) < (0.6 if seed % 3 == 2 and kind != "linear" else 0), np.inf, 1)
    sign, has_equality = random.choice([1.0, -1.0]), random.random() < 0.4

    def objective(v: dict[str, Any], p: Any) -> Any:
        t = (v["x"] - shift) / unit
        return sign * scale * (TERMS[kind](t, p) + jnp.sum((t - p[3:]) ** 2) + 0.05 * v["n"] * (1 + p[0] * t[0]))

    def inequalities(v: dict[str, Any], p: Any) -> Any:
        t = (v["x"] - shift) / unit
        budget = t[0] + 2 * t[1] - 0.6 - p[2] ** 2 - 0.3 * v["n"]
        return {"budget": budget, "near it": budget - 1e-5, "ball": t @ t - 0.7 - p[1] ** 2, "idle": t[2] - np.inf}

    def equalities(v: dict[str, Any], p: Any) -> Any:
        t = (v["x"] - shift) / unit
        return [t[2] + 0.5 * t[1] - 0.4 - 0.2 * jnp.sin(p[0])] * has_equality

    variables = {"x": Real(shift, shift + unit * top), "n": Integer(0, 2)}
    problem = Problem(variables, objective, inequalities, equalities, maximize=sign < 0)

    def summary(p: Any) -> Any:
        found = jaxeda.optimum(problem, p, max_evaluations=30_000)
        multipliers = found.multipliers["budget"] + 2 * found.multipliers["ball"]
        return (found.objective + 0.3 * multipliers) / scale + np.array([1, -0.7, 0.4]) @ (
            (found.x["x"] - shift) / unit
        )

    return summary, kind


def transformed(function: Any, order: tuple[str, ...]) -> Any:
    """From a batch of numbers to their gradients and values, with the first of `order` outermost."""

    def with_gradient(inner: Any) -> Any:
        def total(p: Any) -> Any:
            values = inner(p)
            return values.sum(), values

        return jax.grad(total, has_aux=True)

    for name in order[::-1]:
        function = {"jit": jax.jit, "vmap": jax.vmap, "grad": with_gradient}[name](function)
    return function


def outcomes(seed: int) -> list[str]:
    """For each model of a form: "right", "wrong", "NaN", or "at a switch" where differences give no one slope."""
    random = np.random.default_rng([seed, 1])
    p, way = random.uniform(-0.3, 1.1, (MODELS_A_FORM, 6)), random.normal(size=(MODELS_A_FORM, 6))
    with float64():
        function = transformed(form_of(seed)[0], ORDERS[(seed + seed // 6) % len(ORDERS)])
        (gradients, middle), (_, before), (_, after) = (jax.device_get(function(p + h * way)) for h in (0, -STEP, STEP))
    slopes, left, right = np.sum(gradients * way, axis=1), (middle - before) / STEP, (after - middle) / STEP
    expected = np.asarray(left + right) / 2
    agree, error = np.abs(left - right) <= 2e-2 * (1 + np.abs(expected)), np.abs(slopes - expected)
    is_right = error <= 1e-4 * (1 + np.abs(expected)) + np.abs(left - right) / 2
    return np.select([np.isnan(slopes), ~agree, is_right], ["NaN", "at a switch", "right"], "wrong").tolist()


def _quickly(seed: int) -> list[str]:
    jax.config.update("jax_disable_most_optimizations", True)
    jax.clear_caches()
    return outcomes(seed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--forms", type=int, default=36)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.forms)
    results = on_each_core(_quickly, [(seed,) for seed in seeds])
    for seed, found in zip(seeds, results, strict=True):
        print(f"{seed:4} {form_of(seed)[1]:17}", dict(collections.Counter(found)))
    total = collections.Counter(itertools.chain.from_iterable(results))
    print(dict(total))
    raise SystemExit(bool(total["wrong"]))
