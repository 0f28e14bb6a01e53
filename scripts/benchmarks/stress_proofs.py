"""Try to get a false bound: seeded models that aim at the weak points of a reformulation, against brute force.

    python scripts/benchmarks/stress_proofs.py --models 3000
    python scripts/benchmarks/stress_proofs.py --models 3000 --without-check   # The reformulation alone must be sound.

Brute force evaluates the model's own functions on a grid that has the ends of each range.
"""

import argparse
import collections
import itertools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from harness import on_each_core
from jax import lax

import jaxeda
from jaxeda import Binary, Discrete, Integer, Problem, Real
from jaxeda.core.scopes import float64
from jaxeda.methods.mip import proof_check
from jaxeda.model.flat import evaluator
from jaxeda.model.problem import flat_of

# Each part takes two reals t in [0, 1], two integers n in 0..4, three binaries b, and a whole k from 3 to 99.
THRESHOLDS = [
    lambda t, n, b, k: jnp.where(jnp.tile(b, 7)[:10].mean() >= 1, -9.0, 0.0),
    lambda t, n, b, k: jnp.where((b / k).sum() >= 3 / k, -9.0, 0.0),
    lambda t, n, b, k: jnp.where(n[0] / k * k >= 4, -9.0, 0.0),
    lambda t, n, b, k: jnp.where(n[0] / k * k < 4, 9.0, 0.0) * (1 - b[0]),
    lambda t, n, b, k: jnp.where(t[0] * k / 10 + 0.1 > k / 10 + 0.1, -9.0, 0.0),
    lambda t, n, b, k: jnp.where(0.1 * t[0] + k / 100 * t[1] >= 0.1 + k / 100, -9.0, 0.0),
    lambda t, n, b, k: jnp.where(n[1] * 0.1 + k / 10 == 0.4 + k / 10, -9.0, 0.0),
    lambda t, n, b, k: -9.0 * (jnp.sqrt(n[0] * k * k) >= 2 * k),
    lambda t, n, b, k: -9.0 * (jnp.log(1 + n[0] * k) <= 0),
    lambda t, n, b, k: -9.0 * (jnp.exp(t[0] * k / 50) >= jnp.exp(k / 50)),
    lambda t, n, b, k: 9 * jnp.sign(jnp.sin(jnp.pi * n[0] / 4)),
]
DIVISIONS = [
    lambda t, n, b, k: -4 * jnp.floor(t[0] * 2 * k / k),
    lambda t, n, b, k: -4 * jnp.floor(n[0] * k / (2 * k)),
    lambda t, n, b, k: 4 * jnp.ceil((t[1] * k + k) / k),
    lambda t, n, b, k: 4 * jnp.floor((n[1] + 1) / k * k) - 4.5 * n[1],
    lambda t, n, b, k: jnp.minimum(k / n[0], 5),
    lambda t, n, b, k: -jnp.maximum(-k / t[0], -5),
    lambda t, n, b, k: (t[0] - 0.5) ** 2 / (n[0] + k / 50),
    lambda t, n, b, k: k / (20 * n[1] - 30.5),
]
NEGLIGIBLE = [
    lambda t, n, b, k: jnp.exp(-(35 + k * t[0])) - 4 * t[0],
    lambda t, n, b, k: jnp.tanh(20 + k * t[1]) - 4 * t[1],
    lambda t, n, b, k: jnp.log(1 + jnp.exp(-k - n[0])) - 2 * n[0],
    lambda t, n, b, k: (1e-9 * t[0]) ** (2 * k) - 4 * t[0],
    lambda t, n, b, k: jnp.exp(-10 * k * (1 + t[1])) + 1 / (1e14 + t[0]) - 3 * t.sum(),
    lambda t, n, b, k: jnp.where(b[0] > 0, -3 * t[0], 10.0 ** (k % 20)),
    lambda t, n, b, k: (t[0] + 10.0 ** (k % 13)) - 10.0 ** (k % 13) - 2 * t[0],
    lambda t, n, b, k: (n[0] - 10.0 ** (k % 9)) ** 2 / 10.0 ** (k % 9),
]
SIGNS = [
    lambda t, n, b, k: jnp.maximum((q := 5 - 8 * t[0]) * jnp.sqrt(q**2) / (1 + t[1]), -99),
    lambda t, n, b, k: (q := n[0] - 3) * (q**2) ** 0.5 / (1 + t[1]),
    lambda t, n, b, k: -jnp.sqrt((t[0] - 2) * (t[1] - 2)),
    lambda t, n, b, k: -jnp.sqrt((n[0] - 2) * (t[1] - 0.6)),
    lambda t, n, b, k: ((t[0] - 0.7) ** 2) ** 0.25 + (t[1] - 0.5) ** 3,
    lambda t, n, b, k: 1 / ((t[0] - 1.5) * (t[1] - 1.2)),
    lambda t, n, b, k: (t[0] - 0.4) ** 2 / (t[1] - 1.3),
    lambda t, n, b, k: jnp.where(t[0] > 0.3, -jnp.log(t[0] - 0.3), -2.0),
]
PLAIN = [
    lambda t, n, b, k: (t[0] - k / 100) ** 2 + (n[0] - k / 25) ** 2,
    lambda t, n, b, k: jnp.abs(t[1] - k / 100) + jnp.abs(n[1] - 2),
    lambda t, n, b, k: jnp.exp(2 * t[0] - n[1]),
    lambda t, n, b, k: (n[0] - 2) * (t[1] - k / 100) + b[1] * t[0],
    lambda t, n, b, k: -jnp.log(0.1 + t[0] + n[1]),
    lambda t, n, b, k: jnp.linalg.norm(t - k / 100 * b[:2]),
]
# Each maps a vector of four to a vector, by one primitive with some choice of its parameters.
PRIMITIVES = [
    lambda a: a.at[0].apply(jnp.abs),
    lambda a: a.at[np.array([0, 2])].apply(jnp.negative),
    lambda a: a.at[np.array([1, 1])].multiply(a[:2]),
    lambda a: a.at[1].min(a[0]).at[2].max(0.5).at[3].subtract(a[0]),
    *(lambda a, m=m: a.at[np.array([1, 1, 7, -1])].add(a, mode=m) for m in ("clip", "drop")),
    *(lambda a, m=m: a.at[np.array([2, 9])].set(-a[:2], mode=m) for m in ("clip", "drop")),
    *(lambda a, m=m: a.at[np.array([9, -2, 0])].get(mode=m, fill_value=-3.0) for m in ("clip", "fill")),
    *(lambda a, r=r: lax.cumsum(a, reverse=r) + lax.cumprod(a[::-1], reverse=r) for r in (False, True)),
    lambda a: lax.cummax(a) - lax.cummin(a, reverse=True),
    lambda a: lax.pad(a, 1.5, [(-1, 2, 1)]),
    lambda a: lax.reshape(a.reshape(2, 2), (4,), dimensions=(1, 0)),
    lambda a: lax.slice(a, [1], [4], [2]),
    lambda a: lax.dynamic_update_slice(a, -lax.dynamic_slice(a, [-1], [2]), [7]),
    lambda a: jnp.concatenate([*jnp.unstack(jnp.tile(a, 2).reshape(2, 4), axis=1), *jnp.split(a, [1])]),
    lambda a: jnp.einsum("ij,kj->ki", a.reshape(2, 2), np.array([[1.0, -2], [0, 3]])).ravel(),
    lambda a: jnp.dot(np.triu(np.ones((4, 4))), a, precision="highest"),
    lambda a: jnp.stack([f(a.reshape(2, 2), axis=0) for f in (jnp.max, jnp.min, jnp.prod, jnp.mean)]).ravel(),
    lambda a: lax.clamp(a[0], a, 0.3 * a[3]),
    lambda a: lax.select_n((a > 0).astype(np.int32), a, -2 * a),
    lambda a: lax.cond(False, jnp.negative, jnp.abs, a),
    lambda a: 3.0 * ((a[:2] > 0) & ~(a[2:] <= 1) | (a[:2] == a[2:]) | ((a[:2] != 0) ^ (a[2:] < 0))),
    lambda a: a.astype(bool) * 2.0 + jnp.sign(a),
    lambda a: ((a > 0).astype(np.int32) * np.int32(2**30)).sum(dtype=np.int32)[None] / 2.0**29,
    lambda a: ((a > 0) * 2**62).cumsum() / 2.0**61,
    lambda a: ((a > 0) * 3 - 1) ** 2 * 1.0,
    lambda a: ((a > 0).astype(np.int8) * np.int8(100)).cumsum(dtype=np.int8) / 50,
    lambda a: (a * 1.1).astype(np.float32).astype(float),
    *(lambda a, y=y: (a[2:] + 0.5) ** y for y in (-3, -2, -1, 0, 2, 3, 5)),
    *(lambda a, y=y: (a + 2.5) ** y for y in (-1.5, 0.5, 1.5)),
    lambda a: 1.5**a + (a[0] + 3) ** a[2],
    *(lambda a, m=m: lax.round(a / 2, m) for m in lax.RoundingMethod),
    lambda a: a % 1.5 + jnp.fmod(a, 1.5) + a // 1.5 + a.astype(int),
    *(jnp.floor, jnp.ceil, jnp.square, jnp.exp, jnp.exp2, jnp.expm1, jnp.cosh, jnp.sinh, jax.nn.relu),
    *(lambda a, f=f: f(a[2:]) for f in (jnp.sin, jnp.cos, jnp.tan, jnp.tanh, jnp.arctan, jax.nn.sigmoid, jnp.arcsinh)),
    *(lambda a, f=f: f(a + 1) for f in (jnp.log, jnp.log1p, jnp.log10, jnp.sqrt, lax.rsqrt, jnp.reciprocal)),
    *(lambda a, f=f: jnp.nan_to_num(f(a), nan=-3.0, posinf=4.0, neginf=-4.0) for f in (jnp.log, jnp.sqrt)),
]
PARTS = {"thresholds": THRESHOLDS, "divisions": DIVISIONS, "negligible terms": NEGLIGIBLE, "signs": SIGNS}
KINDS = [*PARTS, "units", "tiny objectives", "infinite bounds", "primitives"]


class Trial(NamedTuple):
    kind: str
    problem: Problem
    grid: Any  # Flat points.


def generated(seed: int) -> Trial:
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    turn, k = seed // len(KINDS), float(random.integers(3, 100))
    has_units, unbounded = kind == "units" or random.random() < 0.15, kind == "infinite bounds"
    unit, scale, of_row = 10.0 ** (random.integers(-15, 16, (3, 2)) * (random.random((3, 1)) < 0.7) * has_units)
    shift = unit * random.choice([0, 0, 1, -3, 1e6], 2) * has_units
    parts = PARTS.get(kind, PLAIN)
    first, second, limited = parts[turn % len(parts)], *(random.choice(PLAIN + parts) for _ in range(2))
    prices = random.normal(size=7).round(1) * (random.random(7) < 0.7)
    weights, limit, mixed = random.normal(size=24).round(1), random.uniform(0, 5), random.random() < 0.4
    sign = random.choice([1.0, -1.0])

    def pieces(v: dict[str, Any]) -> tuple[Any, Any, Any]:
        return (v["x"] - shift) / unit, v["n"], v["b"]

    def objective(v: dict[str, Any]) -> Any:
        t, n, b = pieces(v)
        linear = prices @ jnp.concatenate([t, n, b])
        if kind == "tiny objectives":
            tiny = [jnp.exp(-k / 10 * (2 + n.sum()) - t[0] + linear), 1e-13 * second(t, n, b, k)]
            tiny.append((t[0] - 1 / k) ** 2 + 10.0 ** -(k % 25) * jnp.abs(n[0] * 1.1 + n[1] * 0.7 - 5))
            return sign * tiny[turn % 3]
        if kind == "primitives":
            values = PRIMITIVES[turn % len(PRIMITIVES)](jnp.concatenate([4 * t - 2, n - 2]))
            return sign * scale[0] * (weights[: values.size] @ values + linear)
        return sign * scale[0] * (first(t, n, b, k) + linear + (second(t, n, b, k) if mixed else 0))

    def inequalities(v: dict[str, Any]) -> Any:
        t, n, b = pieces(v)
        own = limited(t, n, b, k) + n[1] if mixed else t[0] - 0.3 * n[0] + 0.5 * n[1] + b.sum()
        return [of_row[0] * (own - limit), *([-t, t - 1 - n / 4] if unbounded else [])]

    low, high = (shift - np.inf, np.array([np.inf, 1e25])) if unbounded else (shift, shift + unit)
    listed = random.random() < 0.1
    variables = {"x": Real(low, high), "n": Discrete([0, 1, 3, 4], 2) if listed else Integer(0, 4, 2), "b": Binary(3)}
    places = np.linspace(0, 2, 17) if unbounded else np.array([0, 0.03, 0.2, 0.3, 0.41, 0.5, 0.62, 0.8, 0.97, 1])
    axes = [
        *(shift[j] + unit[j] * places for j in range(2)),
        *[[0, 1, 3, 4] if listed else range(5)] * 2,
        *[[0, 1]] * 3,
    ]
    problem = Problem(variables, objective, inequalities, maximize=sign < 0)
    return Trial(kind, problem, np.array(list(itertools.product(*axes)), float))


def outcome(seed: int, prove: bool = False) -> str:
    """What became of one model: "false", "proved", "bounded" or "no claim"."""
    _, problem, grid = generated(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if prove:  # A short search with no MIP search, so that the claim is SCIP's.
            brief = jaxeda.Hybrid(master_problems=False)
            result = jaxeda.solve(problem, brief, max_evaluations=60, seed=seed, prove=True, time_limit=6)
        else:
            result = jaxeda.solve(problem, max_evaluations=12_000, seed=seed)
    is_infeasible = result.message.startswith("No point is feasible")
    if result.bound is None and not is_infeasible:
        return "no claim"
    with float64():
        model = flat_of(problem).model()
        rows = evaluator(model.functions)(model.data, grid)
    usable = np.isfinite(rows[:, 0]) & np.all(rows[:, 1:] <= 0, axis=1)
    least, sign = rows[usable, 0].min(initial=np.inf), flat_of(problem).sign
    if is_infeasible:
        return "false" if usable.any() else "proved"
    is_false = sign * result.bound > least + 1e-9 * abs(least)
    # An objective of 0 has no digits, so there the measure is the objective's usual size.
    at_zero = 1e-8 * np.median(np.abs(rows[usable, 0])) if abs(least) < 1e-300 else 0
    is_false |= result.optimal and sign * result.objective > least + 1.001e-4 * abs(least) + at_zero
    return "false" if is_false else "proved" if result.optimal else "bounded"


def _outcomes(seeds: range, with_check: bool, prove: bool) -> list[tuple[int, str]]:
    if not with_check:
        proof_check.check = lambda presolved, tangents, best, bound: proof_check.Verdict("", best)
    found = [(seed, outcome(seed, prove)) for seed in seeds]
    jax.clear_caches()
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--models", type=int, default=3000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--without-check", action="store_true")
    parser.add_argument("--prove", action="store_true", help="try the bounds that SCIP gives")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.models)
    calls = [(seeds[i : i + 40], not options.without_check, options.prove) for i in range(0, len(seeds), 40)]
    results = list(itertools.chain.from_iterable(on_each_core(_outcomes, calls)))
    for i, kind in enumerate(KINDS):
        print(f"{kind:17}", dict(collections.Counter(found for seed, found in results if seed % len(KINDS) == i)))
    false = [seed for seed, found in results if found == "false"]
    print(f"{len(false)} false of {len(results)}", *false)
    raise SystemExit(bool(false))
