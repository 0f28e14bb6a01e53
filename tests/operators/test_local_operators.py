"""The hybrid's operators against SciPy and brute force."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from jaxeda import Integer, Problem, Real
from jaxeda.hybrid import branching, neighbourhood, propagation, rounding
from jaxeda.local import elastic, interior_point
from jaxeda.model.model import LinearRows
from jaxeda.model.space import space_of

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("c", [-3.0, 0.0, 0.4])
def test_the_slacks_minimise_the_elastic_cost(c):
    def cost(room):
        return 5 * (room + c) - 0.3 * np.log(room * (room + c))

    best = optimize.minimize_scalar(cost, bounds=(max(-c, 0), 10), options={"xatol": 1e-10})
    np.testing.assert_allclose(elastic.slacks(c, 5.0, 0.3), [best.x, best.x + c], atol=1e-6)
    assert jax.grad(elastic.cost)(c, 5.0, 0.3) == pytest.approx(0.3 / best.x, rel=1e-5)


def test_a_local_solve_agrees_with_slsqp_and_drops_what_is_hopeless():
    def objective(x):
        return (x[0] - 2) ** 4 + (x[1] - 3) ** 2 + x[2] ** 2

    problem = Problem(
        {"x": Real(0, 4, shape=3)},
        lambda v: objective(v["x"]),
        lambda v: v["x"] @ v["x"] - 4,
        lambda v: v["x"][0] - 2 * v["x"][2] - 0.1,
    )
    model = problem._model()

    @jax.jit
    def solved(lower, cutoff):
        solve = interior_point.start(model, jnp.full(3, 3.5), lower, model.space.upper, 0.1)
        return jax.lax.while_loop(
            lambda s: s.status == interior_point.RUNNING,
            lambda s: interior_point.iterate(model, s, cutoff, np.True_),
            solve,
        )

    constraints = [{"type": "ineq", "fun": lambda x: 4 - x @ x}, {"type": "eq", "fun": lambda x: x[0] - 2 * x[2] - 0.1}]
    peer = optimize.minimize(objective, np.ones(3), constraints=constraints, bounds=[(0, 4)] * 3, tol=1e-12)
    ours = solved(np.zeros(3), np.inf)
    assert ours.status == interior_point.SOLVED
    np.testing.assert_allclose(ours.x, peer.x, atol=1e-5)
    assert (
        solved(np.zeros(3), peer.fun - 0.1).status == solved(np.full(3, 1.5), np.inf).status == interior_point.DROPPED
    )


def test_propagation_tightens_and_never_cuts_off_a_solution():
    random, space, tightened = np.random.default_rng(0), space_of([Integer(0, 3, shape=4)]), 0
    points, propagate = np.array(list(itertools.product(range(4), repeat=4))), jax.jit(propagation.tightened)
    for _ in range(200):
        rows = LinearRows(random.integers(-3, 4, (3, 4)) * 1.0, random.integers(-6, 6, 3) * 1.0)
        solutions = points[(points @ rows.matrix.T <= rows.limit).all(axis=1)]
        lower, upper, possible = jax.device_get(propagate(rows, space, space.lower, space.upper))
        assert possible or not len(solutions)
        assert ((lower <= solutions) & (solutions <= upper)).all()
        tightened += (upper - lower).sum() < 12 or not possible
    assert tightened > 100


def test_a_split_parts_the_integers_and_a_pool_gives_the_sibling_back():
    node = branching.root(jnp.zeros(2), jnp.full(2, 5.0), jnp.zeros(2))._replace(bound=jnp.array(1.0))
    costs, rest = branching.Pseudocosts(jnp.zeros(4), jnp.zeros(4)), (jnp.full(3, 0.9), jnp.full((2, 2), 0.5))
    child, sibling = jax.jit(branching.split)(node, jnp.array([1.0, 2.3]), jnp.full(2, jnp.nan), costs, *rest)
    assert [side.tolist() for side in (*child[:2], *sibling[:2])] == [[0, 0], [5, 2], [0, 3], [5, 5]]
    back, pool = branching.popped(branching.pushed(branching.empty_pool(node, 3), sibling, True), 2.0, True, True)
    assert back.lower.tolist() == [0, 3] and np.isinf(pool.bound).all()
    leaf, nothing = jax.jit(branching.split)(node, jnp.array([1.0, 2.0000001]), jnp.full(2, jnp.nan), costs, *rest)
    assert leaf.lower.tolist() == leaf.upper.tolist() == [1, 2] and nothing.bound == np.inf


def test_a_neighbourhood_lies_within_the_bounds_and_mostly_excludes_its_centre():
    random = np.random.default_rng(0)
    upper = np.array([0.0, 1, 1, 1, 6, 6])
    centres = np.floor(random.random((500, 6)) * (upper + 1))
    low, high = jax.jit(jax.vmap(neighbourhood.around, (0, None, None, 0, 0)))(
        centres, 0 * upper, upper, random.random((500, 6)), random.random((500, 2, 6))
    )
    assert ((low >= 0) & (low <= high) & (high <= upper)).all()
    assert 0.5 < ((centres < low) | (centres > high)).any(axis=1).mean() < 1


def test_rounding_offers_whole_numbers_bounds_and_the_point_itself():
    x = [179.9999999, 0.250000001, 555.55433841234]
    offered = rounding.variants(space_of([Real(0.25, 1000, shape=3)]), jnp.array(x)[:, None]).T.tolist()
    assert [180, 0.25, x[2]] in offered and x in offered
