"""The operators of PSOmv and CaR."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

from jaxeda.methods.population.operators import cutting, differential, swarm
from jaxeda.search.order import Points

pytestmark = pytest.mark.usefixtures("x64")


def test_a_guide_is_drawn_evenly_among_those_ranked_as_well_or_better():
    ranking = jnp.array([2, 0, 1], np.int32)
    guides = np.array([swarm.guides(ranking, jnp.full(3, (k + 0.5) / 6)) for k in range(6)])
    assert [np.bincount(column, minlength=3).tolist() for column in guides.T] == [[3, 0, 3], [2, 2, 2], [0, 0, 6]]


def test_velocity():
    assert swarm.velocity(2.0, 1.0, 5.0, 0.5, 1.5, 0.25) == 0.5 * 2 + 1.5 * 0.25 * 4


def test_coefficients_scatter_around_their_mean_and_follow_success():
    drawn = swarm.around(
        jnp.array([0.5]), jnp.array([[1.0, 1.0, 90.0]]), jnp.array([[-2.0] * 3]), jnp.array([[0.1, 0.9, 0.1]])
    )
    np.testing.assert_allclose(drawn, [[0.6, 0.3, 1]])
    np.testing.assert_allclose(swarm.adapted(jnp.array([0.5]), drawn, jnp.array([True, False, True]), 0.1), [0.53])
    np.testing.assert_allclose(swarm.adapted(jnp.array([0.5]), drawn, jnp.zeros(3, bool), 0.1), [0.5])


def test_every_triple_of_other_members_is_equally_likely():
    picks = itertools.product(*[(np.arange(k) + 0.5) / k for k in (4, 3, 2)])
    triples = [
        tuple(int(part[2]) for part in differential.three_others(jnp.tile(jnp.array(u)[:, None], 5))) for u in picks
    ]
    assert sorted(triples) == list(itertools.permutations([0, 1, 3, 4], 3))


def test_trials_are_de_rand_1_bin():
    x = jnp.array([[0.0, 1, 10, 100]] * 3)
    u_cross = jnp.tile(jnp.array([[0.1], [0.95], [0.95]]), 4)
    trial = differential.trials(x, 0.5, 0.9, jnp.zeros((3, 4)), u_cross, jnp.full(4, 2))[:, 0]
    assert trial.tolist() == [1 + 0.5 * (10 - 100), 0, 1 + 0.5 * (10 - 100)]


@pytest.mark.parametrize(("best_violation", "expected"), [(0.0, [0.5, 2.5]), (1.0, [0.5, 0.5])])
def test_cutting_starts_with_the_first_feasible_point(best_violation, expected):
    points = Points(None, jnp.array([1.0, 5.0]), jnp.array([0.5, 0.5]))
    assert cutting.cut(points, Points(None, 3.0, jnp.array(best_violation))).tolist() == expected
