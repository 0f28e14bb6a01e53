"""Bounds and claims of convexity, against brute force."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxeda
from jaxeda import Binary, Categorical, Discrete, Integer, Permutation, Problem, Real
from jaxeda.symbolic import terms
from jaxeda.symbolic.linear import Box

pytestmark = pytest.mark.usefixtures("unoptimised")

# Each takes NumPy or jax.numpy, and two affine forms.
CONVEX = [
    lambda m, a, b: a**2,
    lambda m, a, b: m.exp(a / 2),
    lambda m, a, b: m.abs(a),
    lambda m, a, b: m.maximum(a, b) ** 1,
    lambda m, a, b: m.sqrt(a**2 + b**2 + 0.1),
    lambda m, a, b: -m.log(a + 9),
    lambda m, a, b: 3 / (a + 12),
    lambda m, a, b: a**2 + b**2 + 1.9 * a * b,
    lambda m, a, b: -m.sqrt((a + 12) * (b + 12)),
    lambda m, a, b: m.where(a > 0, 2.0, 0.0) - m.floor(b),
    lambda m, a, b: m.minimum(a, b),
]
NEARLY_CONVEX = [
    lambda m, a, b: 20 * (a**2 + b**2 + 2.02 * a * b),
    lambda m, a, b: a**2 - 0.02 * a**4,
    lambda m, a, b: 0.1 * (a + 1) ** 3,
    lambda m, a, b: m.exp(a / 2) - 0.2 * a**2,
    lambda m, a, b: (a**2 - 1) ** 2 / 9,
    lambda m, a, b: 3 * m.sqrt(m.abs(a)),
    lambda m, a, b: 3 * m.log(1 + a**2),
    lambda m, a, b: 1 / (a + 0.31),
    lambda m, a, b: -(((a + 12) * (b + 12)) ** 0.6),
    lambda m, a, b: m.where(a > 0, -m.log(a), b),
    lambda m, a, b: a**2 / 4 + m.sin(3 * a),
    lambda m, a, b: a * b,
]


def generated(seed):
    """Two reals and two integers. Its functions take the array library first."""
    random = np.random.default_rng(seed)

    def function(parts, constant):
        atoms = [random.choice(NEARLY_CONVEX if random.random() < 0.2 else CONVEX) for _ in range(parts)]
        # Some forms have no reals, for which even a nonconvex part has an exact linear form.
        forms = random.normal(size=(parts + 1, 2, 5)).round(1) * (random.random((parts + 1, 2, 5)) < 0.6) * 0.7
        signs = np.where(random.random(parts) < 0.08, -1, 1)

        def value(m, *x):
            pairs = [[sum(w * part for w, part in zip(form, (*x, 1), strict=True)) for form in two] for two in forms]
            parts = (sign * atom(m, *pair) for sign, atom, pair in zip(signs, atoms, pairs, strict=False))
            return sum(parts) + pairs[-1][0] - constant

        return value

    objective, constraint = function(3, 0), function(1, random.uniform(0, 3))
    sign = random.choice([1, -1])
    problem = Problem(
        {"x": Real(-2, 2, 2), "n": Integer([0, -2], [1, 3])},
        lambda v: sign * objective(jnp, *v["x"], *v["n"]),
        lambda v: constraint(jnp, *v["x"], *v["n"]),
        maximize=sign < 0,
    )
    grid = np.meshgrid(*[np.linspace(-1.9993, 1.9997, 150)] * 2, np.arange(2), np.arange(-2, 4))
    with np.errstate(all="ignore"):
        values, breach = objective(np, *grid), constraint(np, *grid)
    return problem, sign, values[np.isfinite(values + breach) & (breach <= 0)].min(initial=np.inf)


def check(seed):
    problem, sign, least = generated(seed)
    result = jaxeda.solve(problem, max_evaluations=20_000)
    if result.bound is not None:
        assert sign * result.bound <= least + 1e-6 * (1 + abs(least)), seed
    if result.optimal:
        assert result.feasible and sign * result.objective <= least + 1e-4 * abs(least) + 1e-6, seed
    return result.optimal


@pytest.mark.parametrize("first", [0, 20])
def test_no_bound_passes_a_feasible_point_of_a_grid(first):
    assert sum(map(check, range(first, first + 20))) >= 4


@given(st.sampled_from(terms.KINDS), st.sampled_from([-2, -1, -0.5, 0.3, 1.5, 2, 3, 4]), st.integers(0, 2**16))
def test_each_kind_of_term_keeps_to_the_range_and_the_shape_that_it_claims(kind, exponent, seed):
    random, count = np.random.default_rng(seed), 300
    a, b = (Box(*np.sort(random.normal(1, 2, (2, count)), axis=0)) for _ in range(2))
    if isinstance(kind, terms.Curve):  # A curve's second operand scales it, and is positive.
        b = Box(*np.where(random.random(count) < 0.5, 1, np.sort(np.abs(b), axis=0)))
    p = np.full(count, exponent if kind is terms.POWER else -np.inf if kind is terms.MAXIMUM else 0, float)
    (a1, a2), (b1, b2) = (random.uniform(*box, (2, count)) for box in (a, b))
    with np.errstate(all="ignore"):
        image, shape, first, second = (
            kind.image(a, b, p),
            kind.shape(a, b, p),
            *map(kind.value, (a1, a2), (b1, b2), (p, p)),
        )
        noise = 1e-9 * (1 + np.abs(first) + np.abs(second))
        sag = (first + second) / 2 - kind.value((a1 + a2) / 2, (b1 + b2) / 2, p)
        assert not np.any((first < image.lower - noise) | (first > image.upper + noise))
        assert not np.any(shape.convex & (sag < -noise) | shape.concave & (sag > noise))
        assert not np.any(shape.way_a * np.sign(a2 - a1) * (kind.value(a2, b1, p) - first) < -noise)
        back, _ = kind.preimage(Box(first - noise, first + noise), a, b, p)
        assert not np.any(np.isfinite(first) & ((a1 < back.lower - 1e-7) | (a1 > back.upper + 1e-7)))


def test_a_convex_model_is_proved_in_the_users_sense_and_the_switch_turns_that_off():
    problem = Problem(
        {"x": Real(-3, 3), "y": Integer(-3, 3)},
        lambda v: 1 - 2 * (v["x"] - 1) ** 2 - (v["y"] - 1.2) ** 2,
        lambda v: v["x"] ** 2 + v["y"] ** 2 - 1.25,
        maximize=True,
    )
    result, plain = (jaxeda.solve(problem, jaxeda.Hybrid(master_problems=on)) for on in (True, False))
    assert (result.optimal, result.status, result.x["y"]) == (True, "no_improvement", 1)
    assert result.objective <= result.bound == pytest.approx(0.46, rel=1e-4)
    assert result.gap == pytest.approx((result.bound - result.objective) / result.objective)
    assert (plain.bound, plain.gap, plain.optimal, plain.objective) == (None, None, False, pytest.approx(0.46))


def test_a_small_discrete_space_is_proved_by_evaluating_every_point():
    table = np.random.default_rng(0).normal(size=(4, 4, 3))
    variables = {"order": Permutation(4), "kind": Categorical(["a", "b", "c"]), "size": Discrete([1, 2.5, 7])}

    def cost(m, order, kind, size):
        return m.sin(size * m.asarray(table)[m.arange(4), order, kind].sum())

    problem = Problem(variables, lambda v: cost(jnp, v["order"], v["kind"], v["size"]), lambda v: 1.0 - v["order"][0])
    points = list(itertools.product(map(np.array, itertools.permutations(range(4))), range(3), [1, 2.5, 7]))
    result = jaxeda.solve(problem)
    assert (result.optimal, result.evaluations, result.bound) == (True, len(points), result.objective)
    assert result.objective == pytest.approx(min(cost(np, *point) for point in points if point[0][0] >= 1))
    assert not jaxeda.solve(problem, max_evaluations=100).optimal


def test_a_batch_has_a_proof_for_each_instance():
    problem = Problem({"z": Binary(5)}, lambda v, w: w @ v["z"], lambda v, w: w[0] + 2 - v["z"].sum())
    batch = jaxeda.solve_batch(problem, np.array([[0, 3, -1, 2, 5], [9, 1, 1, 1, 1]], float))
    np.testing.assert_equal((batch.optimal, batch.bound, batch.gap), ([True, False], [-1, np.nan], [0, np.nan]))
