"""The hybrid's operators against SciPy and brute force."""

import contextlib
import itertools

import jax
import numpy as np
import pytest
from scipy import optimize

from jaxeda import Integer, Problem, Real
from jaxeda.core.arrays import on_host, while_loop, xp
from jaxeda.core.random import Draws
from jaxeda.methods.branch_and_bound import Options, branching, neighbourhood, propagation
from jaxeda.model.problem import flat_of
from jaxeda.model.space import space_of
from jaxeda.nlp import dense, elastic, interior_point, newton
from jaxeda.run import host_model
from jaxeda.search import rounding
from jaxeda.symbolic.linear import LinearRows

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture(params=["jax", "numpy"])
def run(request):
    """It turns a function into one that runs compiled, or in NumPy."""
    with on_host() if request.param == "numpy" else contextlib.nullcontext():
        yield jax.jit if request.param == "jax" else lambda function: function


def column(*values):
    return np.array(values, float)[:, None]


@pytest.mark.parametrize("c", [-3.0, 0.0, 0.4])
def test_the_slacks_minimise_the_elastic_cost(c):
    def cost(room):
        return 5 * (room + c) - 0.3 * np.log(room * (room + c))

    best = optimize.minimize_scalar(cost, bounds=(max(-c, 0), 10), options={"xatol": 1e-10})
    np.testing.assert_allclose(elastic.slacks(c, 5.0, 0.3), [best.x, best.x + c], atol=1e-6)
    a, b = elastic.cost(c + np.array([-1e-7, 1e-7]), 5.0, 0.3)
    assert np.diff(a - np.log(b))[0] / 2e-7 == pytest.approx(1 / best.x, rel=1e-5)


@pytest.mark.parametrize("n", [1, 5, 17])
def test_compiled_dense_algebra_is_the_plain_formula_whether_unrolled_or_not(n, x64):
    random = np.random.default_rng(n)
    rows, weights = random.normal(size=(3, 7, n)), random.random((7, 3))
    hessian = random.normal(size=(3, n, n)) * np.array([0, 0, 5])[:, None, None]  # The last lane is indefinite.
    hessian += hessian.mT + np.array([1, 2, -50])[:, None, None] * np.eye(n)

    @jax.jit
    def step(vector):
        ones = np.ones((n, 3))
        factors, damping = dense.factorised(hessian, dense.gram(rows, weights), ones, ones, np.zeros(3), ones[0] > 0)
        return dense.solve(factors, vector), damping, dense.transposed_times(rows, dense.times(rows, vector))

    inverses = np.array([step(unit[:, None] * np.ones(3))[0] for unit in np.eye(n)]).T
    _, damping, product = step(vector := random.normal(size=(n, 3)))
    matrices = np.einsum("lki,kl,lkj->lij", rows, weights, rows) + hessian + np.eye(n)
    assert damping[0] == damping[1] == 0 and np.linalg.eigvalsh(inverses).min() > 0
    np.testing.assert_allclose(inverses[:2], np.linalg.inv(matrices[:2]), atol=1e-9)
    added = np.linalg.inv(inverses[2]) - matrices[2]  # Only the diagonal is raised.
    np.testing.assert_allclose(added, np.diag(np.abs(np.diag(added))), atol=1e-9)
    np.testing.assert_allclose(product, np.einsum("lki,lkj,jl->il", rows, rows, vector), atol=1e-9)


def test_a_negative_minor_is_found_only_in_an_indefinite_matrix(run):
    random = np.random.default_rng(0)
    vectors = random.normal(size=(400, 4, 2)) * 10.0 ** random.integers(-3, 4, (400, 4, 1))
    signs = np.where(np.arange(400)[:, None] % 2, [1, -1], 1)
    found = run(dense.has_negative_minor)((vectors * signs[:, None]) @ vectors.mT, np.zeros((4, 400)))
    assert not found[::2].any() and found[1::2].all()


def test_a_local_solve_agrees_with_slsqp_and_drops_what_is_hopeless(run):
    def objective(x):
        return (x[0] - 2) ** 4 + (x[1] - 3) ** 2 + x[2] ** 2

    problem = Problem(
        {"x": Real(0, 4, shape=3)},
        lambda v: objective(v["x"]),
        lambda v: v["x"] @ v["x"] - 4,
        lambda v: v["x"][0] - 2 * v["x"][2] - 0.1,
    )
    model = flat_of(problem).model()
    if xp.is_numpy:
        model = host_model.of(model, host_model.read(model).tape)

    @run
    def solved(lower, cutoff):
        upper, exact = np.full((3, 1), 4.0), np.array([True])
        solve = interior_point.start(model, np.full((3, 1), 3.5), lower, upper, np.array([0.1]))
        frame = newton.frame_of(model, lower, upper, solve.size, exact)
        return while_loop(
            lambda s: s.status[0] == interior_point.RUNNING,
            lambda s: interior_point.iterate(frame, s, cutoff, exact),
            solve,
        )

    constraints = [{"type": "ineq", "fun": lambda x: 4 - x @ x}, {"type": "eq", "fun": lambda x: x[0] - 2 * x[2] - 0.1}]
    peer = optimize.minimize(objective, np.ones(3), constraints=constraints, bounds=[(0, 4)] * 3, tol=1e-12)
    ours = solved(np.zeros((3, 1)), np.inf)
    assert ours.status == interior_point.SOLVED
    np.testing.assert_allclose(ours.x[:, 0], peer.x, atol=1e-5)
    assert (
        solved(np.zeros((3, 1)), peer.fun - 0.1).status
        == solved(np.full((3, 1), 1.5), np.inf).status
        == interior_point.DROPPED
    )


def test_propagation_tightens_and_never_cuts_off_a_solution(run):
    random, space, tighten_bounds = np.random.default_rng(0), space_of([Integer(0, 2, shape=6)]), 0
    points = np.array(list(itertools.product(range(3), repeat=6)))
    propagate = run(
        lambda limits: propagation.tighten_bounds(limits, 0, np.zeros((6, 1)), np.full((6, 1), 2.0), np.array([True]))
    )
    for _ in range(200):
        matrix, limit = random.integers(-3, 4, (3, 6)) * 1.0, random.integers(-9, 4, 3) * 1.0
        rows = LinearRows(*np.nonzero(matrix), matrix[matrix != 0], np.full(3, -np.inf), limit)
        solutions = points[(points @ matrix.T <= limit).all(axis=1)]
        lower, upper, (possible,) = jax.device_get(propagate(propagation.arrange(rows, space)))
        assert possible or not len(solutions)
        assert ((solutions >= lower.T) & (solutions <= upper.T)).all()
        tighten_bounds += (upper - lower).sum() < 12 or not possible
    assert tighten_bounds > 100


def test_a_split_parts_the_integers_and_a_pool_gives_the_sibling_back(run):
    node, yes = branching.root(column(0, 0), column(5, 5), column(0, 0))._replace(bound=np.ones(1)), np.array([True])
    costs = branching.Pseudocosts(np.zeros((4, 1)), np.zeros((4, 1)))
    rest = costs, ~yes, column(0.5, 0.5)
    child, sibling = run(branching.split)(node, column(1, 2.3), *rest)
    assert [side[:, 0].tolist() for side in (*child[:2], *sibling[:2])] == [[0, 0], [5, 2], [0, 3], [5, 5]]
    back, pool = branching.pop(branching.push(branching.empty_pool(node, 3), sibling, yes), node, 2.0, yes)
    assert back.lower[:, 0].tolist() == [0, 3] and np.isinf(pool.bounds).all()
    leaf, nothing = run(branching.split)(node, column(1, 2.0000001), *rest)
    assert leaf.lower.tolist() == leaf.upper.tolist() == [[1], [2]] and nothing.bound == np.inf


def test_a_neighbourhood_lies_within_the_bounds_and_mostly_excludes_its_centre(run):
    upper = column(0, 1, 1, 1, 6, 6) * np.ones(500)
    incumbents = np.floor(np.random.default_rng(0).random((6, 500)) * (upper + 1))
    low, high = run(lambda stream: neighbourhood.around(Options(), incumbents, 0 * upper, upper, Draws(stream)))(
        np.uint32([1, 2])
    )
    assert ((low >= 0) & (low <= high) & (high <= upper)).all()
    assert 0.5 < ((incumbents < low) | (incumbents > high)).any(axis=0).mean() < 1


def test_rounding_offers_whole_numbers_bounds_and_the_point_itself(run):
    x = [179.9999999, 0.250000001, 555.55433841234]
    offered = run(rounding.variants)(space_of([Real(0.25, 1000, shape=3)]), column(*x)).T.tolist()
    assert [180, 0.25, x[2]] in offered and x in offered
