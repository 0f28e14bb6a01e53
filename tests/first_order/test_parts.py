"""The first-order method's parts, each against something independent."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from jaxeda import Binary, Discrete, Integer, Problem
from jaxeda.core.random import Draws
from jaxeda.core.scopes import float64
from jaxeda.methods.first_order import rounding
from jaxeda.model.problem import flat_of
from jaxeda.nlp import lbfgs
from jaxeda.nlp.minres import minres

pytestmark = pytest.mark.quick


def test_lbfgs_solves_bounded_least_squares_as_scipy_does():
    @jax.jit
    def solved(a, b, lower, upper):
        def function(x):
            return *jax.value_and_grad(lambda x: jnp.sum((a @ x - b) ** 2))(x), jnp.zeros(1)

        box, first = lbfgs.Box(lower, upper, upper - lower), lbfgs.restarted(lbfgs.idle(40, 1), lower, 600, True)
        return jax.lax.while_loop(lambda at: at.is_running, lambda at: lbfgs.iterate(function, box, at, 0.0), first)

    for seed in range(12):
        random = np.random.default_rng(seed)
        a, b = random.normal(size=(60, 40)) * np.logspace(0, 1, 40), 10 * random.normal(size=60)
        a[0] = 30  # One stiff direction, as a budget's penalty makes.
        lower, upper = -random.uniform(0, 0.5, 40), random.uniform(0, 0.5, 40)
        with float64():
            end = solved(a, b, lower, upper)
        assert np.asarray(end.x) == pytest.approx(optimize.lsq_linear(a, b, (lower, upper), "bvls").x, abs=1e-6)


def test_an_iteration_has_no_branch_and_no_loop_of_unknown_length():
    def function(x):
        return *jax.value_and_grad(lambda x: jnp.sum(jnp.cosh(x)))(x), jnp.zeros(1)

    box = lbfgs.Box(-jnp.ones(9), jnp.ones(9), jnp.ones(9))
    text = str(jax.make_jaxpr(lambda at: lbfgs.iterate(function, box, at, 0.0))(lbfgs.idle(9, 1)))
    assert "cosh" in text and "cond[" not in text and "while[" not in text


def test_minres_gives_the_shortest_solution_of_indefinite_and_singular_systems():
    solved = jax.jit(lambda matrix, right: minres(lambda v: matrix @ v, right, 1e-12, 500))
    for seed in range(20):
        random = np.random.default_rng(seed)
        basis = np.linalg.qr(random.normal(size=(30, 30)))[0]
        matrix = basis * random.choice([-1, 1], 30) * random.uniform(0.1, 3, 30) * (np.arange(30) >= seed) @ basis.T
        right = matrix @ random.normal(size=30)
        with float64():
            assert np.asarray(solved(matrix, right)) == pytest.approx(np.linalg.pinv(matrix, 1e-9) @ right, abs=1e-8)


def roundings_of(variables):
    space = flat_of(Problem(variables, lambda v: 0.0)).model().space
    return jax.jit(lambda x, seed: rounding.variants(space, x, Draws(jnp.array([seed, 7], np.uint32))))


def test_roundings_keep_a_budget_and_one_hot_groups():
    with float64():
        rounded = roundings_of({"flat": Binary(120)})
        for seed in range(30):
            x = np.random.default_rng(seed).dirichlet(np.ones(6), 20).ravel()
            nearest, summed = np.asarray(rounded(x, seed))
            assert (nearest == (x > 0.5)).all()
            assert (summed.reshape(20, 6).sum(axis=1) == 1).all()
            assert np.abs(np.cumsum(summed - x)).max() <= 0.5 + 1e-9


def test_roundings_end_on_a_neighbouring_value():
    values = np.array([0.5, 0.75, 2, 7])
    with float64():
        rounded = roundings_of({"n": Integer(-3, 9, (4, 5)), "size": Discrete(values, 10)})
        for seed in range(20):
            random = np.random.default_rng(seed)
            x = np.append(random.uniform(-3, 9, 20), random.uniform(0.5, 7, 10))
            above = np.searchsorted(values, x[20:])
            low, high = np.append(np.floor(x[:20]), values[above - 1]), np.append(np.ceil(x[:20]), values[above])
            found = np.asarray(rounded(x, seed))
            assert ((found == low) | (found == high)).all()
