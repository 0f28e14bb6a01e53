"""Presolve against exact arithmetic and enumeration."""

import itertools
import math
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxeda import Binary, Integer, Problem, Real
from jaxeda.symbolic import presolve
from jaxeda.symbolic.linear import Box, implied, implied_bounds, rows_of

pytestmark = pytest.mark.quick
SEEDS = st.integers(0, 2**32)


@given(SEEDS)
def test_implied_bounds_are_rounded_outward_at_any_scale(seed):
    random, unit = np.random.default_rng(seed), 10.0 ** np.random.default_rng([seed, 1]).integers(-15, 9, 3)
    box = Box(*np.sort(random.normal(size=(2, 3)).round(1) * (random.random((2, 3)) < 0.8), axis=0) * unit)
    weights, limit = random.choice([-1, 1, 0.1, -0.7, 49], 3) / random.choice([unit, 1 + 0 * unit]), random.normal()
    with np.errstate(all="ignore"):
        found = implied(rows_of([dict(enumerate(weights))], [-np.inf], [limit]), box)
    least = [Fraction(w) * Fraction(box[int(w < 0)][j]) for j, w in enumerate(weights)]
    for j, weight in enumerate(weights):
        exact = (Fraction(limit) - sum(least) + least[j]) / Fraction(weight)
        if weight > 0:
            assert Fraction(found.upper[j]) >= min(exact, Fraction(box.upper[j]))
        else:
            assert Fraction(found.lower[j]) <= max(exact, Fraction(box.lower[j]))


def test_the_bounds_implied_for_a_file_are_tidy_and_keep_tiny_ranges():
    rows = rows_of([{0: 1, 1: 1}, {2: 1e15}], [-np.inf] * 2, [4, 8])
    found = implied_bounds(rows, Box(np.array([0, 1, 1e-15]), np.array([9, 9, 9e-15])), np.zeros(3, bool))
    assert found.upper.tolist() == [3, 4, pytest.approx(8e-15, rel=1e-12, abs=0)] and found.lower[2] == 1e-15


@given(SEEDS)
def test_tightened_rows_admit_the_same_whole_points(seed):
    random = np.random.default_rng(seed)
    matrix = (random.normal(size=(3, 4)) * 10.0 ** random.integers(0, 4, (3, 4))).round(1)
    limits, above = random.normal(size=3).round(2) * 20 + 0.005, random.random(3) < 0.5
    rows = rows_of(
        [dict(enumerate(row)) for row in matrix], np.where(above, limits, -np.inf), np.where(above, np.inf, limits)
    )
    tight = presolve.tighten_big_m(rows, Box(np.array([0.0, 0, 2, -1]), np.array([1.0, 1, 3, 2])), np.arange(4) < 3)
    assert np.all(np.abs(tight.value) <= np.abs(rows.value))
    for point in map(np.array, itertools.product([0, 1], [0, 1], [2, 3], np.linspace(-1, 2, 7))):
        holds = [(part.lower <= part.times(point)) & (part.times(point) <= part.upper) for part in (rows, tight)]
        np.testing.assert_equal(*holds)


def test_bounds_pass_through_terms_both_ways(presolved):
    form = presolved(
        Problem(
            {"x": Real(-np.inf, np.inf, 2), "n": Integer(0, 99)},
            lambda v: v["x"].sum(),
            lambda v: [v["x"][0] ** 2 + v["n"] - 9, jnp.exp(v["x"][1]) - v["n"] + 4.5],
        )
    )
    np.testing.assert_allclose(form.box.at(np.arange(3)), [[-2, -np.inf, 5], [2, math.log(4.5), 9]], atol=1e-5)


def test_a_contradiction_is_found(presolved):
    problem = Problem({"x": Real(0, 1), "z": Binary(3)}, lambda v: v["x"], lambda v: 4.5 - v["z"].sum() - v["x"] ** 2)
    assert presolved(problem).contradictory


@pytest.mark.parametrize(
    "tiny", [lambda x: jnp.exp(-x), lambda x: jnp.log(1 + jnp.exp(-x)), jnp.tanh, lambda x: (x / 1e9) ** 60]
)
def test_a_term_that_hardly_changes_does_not_narrow_its_operand(tiny, presolved):
    box = presolved(Problem({"x": Real(35, 900)}, lambda v: tiny(v["x"]))).box
    assert (box.lower[0], box.upper[0]) == (35, 900)


@pytest.mark.parametrize("k", [3, 7, 10, 49])
def test_a_jump_at_the_end_of_a_range_stays_undecided_unless_its_operand_is_exact(k, presolved):
    def is_decided(jump):
        form = presolved(Problem({"z": Binary(k), "x": Real(0, 1)}, lambda v: v["x"] + jump(v["z"])))
        return form.box.fixed[form.jumps.w].all()

    assert not any(
        map(is_decided, [lambda z: z.mean() > 1, lambda z: z.sum() / k * k > k, lambda z: jnp.floor(z.mean())])
    )
    assert is_decided(lambda z: z.sum() > k) and is_decided(lambda z: z.mean() > 1.001)
