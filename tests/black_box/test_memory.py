"""With many variables, no part of the derivative-free method holds a number for each pair of them."""

import tracemalloc

import numpy as np
import pytest

import jaxeda
from jaxeda import AskTell, Binary, BlackBox, Categorical, InputError, Integer, Permutation, Real
from jaxeda.core.arrays import on_host
from jaxeda.methods.branch_and_bound import TunedHybrid
from jaxeda.methods.derivative_free import Options, tuning
from jaxeda.methods.population.operators import covariance
from jaxeda.model.coordinates import coordinates_of
from jaxeda.model.space import space_of

N = 4000
KINDS = {
    "reals": {"x": Real(-5, 5, N)},
    "integers": {"x": Integer(-5, 5, N)},
    "labels": {"x": Categorical([0, 1, 2], N)},
    "permutation": {"x": Permutation(N)},
    "mixed": {"x": Binary(N), "y": Real(0, 1, 5)},
}


@pytest.mark.parametrize("restart", ["evolution", "reals", "kick", "random"])
@pytest.mark.parametrize("kind", KINDS)
def test_each_search_needs_less_than_a_square_matrix(kind, restart, monkeypatch):
    monkeypatch.setattr(tuning, "MOST_FOR_ALL_NEIGHBOURS", 100)
    shares = (restart == "evolution", restart == "reals", restart == "kick", 1e-9)
    weights = np.linspace(1, 2, N)
    box = BlackBox(KINDS[kind], lambda v: weights @ np.abs(v["x"] - 0.7))
    # With no local solves, the budget reaches the restart.
    algorithm = TunedHybrid(local_solves=restart == "random", methods=(Options(shares),))
    jaxeda.solve(box, algorithm, max_evaluations=1)
    tracemalloc.start()
    result = jaxeda.solve(box, algorithm, max_evaluations=80)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.evaluations == 80 and peak < 0.75 * 8 * N**2


def test_separable_cma_es_learns_the_scales_of_an_ellipsoid():
    """Without them, a condition number of a million would take far more generations."""
    random, curvatures = np.random.default_rng(0), np.logspace(0, 6, 20)
    with on_host():
        within = coordinates_of(space_of([Real(-5, 5, 20)]))
        gaussian = covariance.first_gaussian(np.full(20, 3.0), np.ones(20), is_separable=True)
        for _ in range(700):
            steps, at = covariance.sample(gaussian, within, random.standard_normal((12, 20)), None)
            order = np.argsort((at - 1) ** 2 @ curvatures)
            gaussian = covariance.updated(gaussian, within, steps[order], at[order], 0.2, None)
            if (gaussian.mean - 1) ** 2 @ curvatures < 1e-10:
                break
        spread = gaussian.deviations * np.sqrt(curvatures)
    assert (gaussian.mean - 1) ** 2 @ curvatures < 1e-10 and spread.max() < 10 * spread.min()


def test_the_published_cma_es_refuses_at_once_what_its_matrices_could_not_hold():
    variables = {"x": Real(0, 1, 30_000)}
    with pytest.raises(InputError, match="at most 5,000 variables, not 30,000"):
        jaxeda.solve(BlackBox(variables, pytest.fail), "cmaes")
    with pytest.raises(InputError, match="at most 5,000 variables"):
        AskTell(variables, "cmaes")
