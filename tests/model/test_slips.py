"""Ordinary slips get the right answer or an InputError, and what only looks like one is left alone."""

import enum
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda import Binary, Categorical, InputError, Integer, Permutation, Problem, Real

pytestmark = pytest.mark.quick
METALS, PRICES = ["iron", "zinc", "gold"], np.array([3.0, 1.0, 9.0])


class Metal(enum.Enum):
    IRON, ZINC = "iron", "zinc"


def price(index):
    return jnp.asarray(PRICES)[index]


def is_gold(metal):
    return metal == "gold"


def by_match(v):
    match v["m"][0]:
        case "gold":
            return 0.0
    return price(v["m"]).sum()


@pytest.mark.parametrize(
    ("labels", "objective"),
    [
        (METALS, lambda v: price(v["m"]).sum() - 20 * is_gold(v["m"][1])),
        (METALS, lambda v: price(v["m"]).sum() + 20 * ("gold" != v["m"][0])),  # noqa: SIM300
        (METALS, lambda v: price(v["m"]).sum() - 20 * (v["m"][0] in ["gold", "silver"])),
        (METALS, lambda v: price(v["m"]).sum() - 20 * jax.vmap(is_gold)(v["m"]).sum()),
        (METALS, lambda v: price(v["m"]).sum() - 20 * (v["m"][0] == np.str_("gold"))),
        (METALS, by_match),
        (list(Metal), lambda v: price(v["m"]).sum() - 20 * (v["m"][0] == Metal.IRON)),
        ([None, "zinc"], lambda v: price(v["m"]).sum() - 20 * (v["m"][0] == None)),  # noqa: E711
    ],
)
def test_a_comparison_with_a_label_is_refused(labels, objective):
    with pytest.raises(InputError, match=r"labels\.index"):
        jaxeda.solve(Problem({"m": Categorical(labels, 2)}, objective))
    assert jax.jit(lambda x: x * (x != "gold"))(2.0) == 2  # Outside a model, JAX is as it was.


@pytest.mark.parametrize(
    ("labels", "objective"),
    [
        ([16, 32, 64], lambda m: jnp.sum(m * m)),
        ([16, 32, 64], lambda m: jnp.log(m).sum()),
        ([16, 32, 64], lambda m: price(m).sum() - 9 * (m[0] == 64)),
        ([16, 32, 64], lambda m: price(m).sum() - 9 * (m[0] >= 32)),
        ([1, 2, 3], lambda m: price(m - 1).sum()),
        ([16, 32, 64], lambda m: price(m).sum() - 9 * (m[0] == jnp.asarray(PRICES).astype(int).max())),
        ([1, 2, 4], lambda m: price(m).sum() - 9 * (m[0] == 2)),
        ([0.1, 0.5], lambda m: jax.lax.scan(lambda total, each: (total + each, None), 0.0, m)[0]),
        ([True, False], lambda m: jnp.where(m, 1.0, 2.0).sum()),
    ],
)
def test_the_index_of_a_number_is_not_taken_for_that_number(labels, objective):
    with pytest.raises(InputError, match="Categorical 'm' as a number"):
        jaxeda.solve(Problem({"m": Categorical(labels, 2)}, lambda v: objective(v["m"])))


@pytest.mark.parametrize(
    ("labels", "objective"),
    [
        ([16, 32, 64], lambda m: price(m).sum() - 9 * (m[0] == 2) + 5 * (m[0] == m[1])),
        ([16, 32, 64], lambda m: jax.nn.one_hot(m, 3).sum(0) @ PRICES + jnp.take(PRICES, m[0])),
        ([16, 32, 64], lambda m: jnp.outer(PRICES, PRICES - 2).ravel()[3 * m[0] + m[1]]),
        ([16, 32, 64], lambda m: jnp.zeros(3).at[m].add(1.0) @ PRICES + (m[:, None] == np.arange(3)).sum(0).max()),
        ([16, 32, 64], lambda m: jax.lax.switch(m[0], [jnp.sin, jnp.cos, jnp.exp], price(m[1]))),
        ([0, 1, 2], lambda m: jnp.sum((m - 1.2) ** 2)),
        (METALS, lambda m: jnp.sum((m - 1.2) ** 2)),
    ],
)
def test_an_index_may_be_used_as_one(labels, objective):
    least = min(float(objective(jnp.array(m))) for m in itertools.product(range(3), repeat=2))
    result = jaxeda.solve(Problem({"m": Categorical(labels, 2)}, lambda v: objective(v["m"])))
    assert result.objective == pytest.approx(least, rel=1e-6)


def walked(n):
    return jax.lax.scan(lambda total, i: (total + price(i), None), 0.0, n + np.array([-1, 0]))[0]


@pytest.mark.parametrize(
    "objective",
    [
        price,  # The answer, n = 1, reads within the table.
        lambda n: price(jnp.stack([n, n - 1])).sum(),
        lambda n: jnp.ones((3, 4)).cumsum(0)[n, 1] * 1e-12,
        lambda n: 1.0 * jnp.take(np.array([5, 4, 6]), n),
        lambda n: jnp.zeros(3).at[n].add(1.0) @ PRICES,
        lambda n: (n * PRICES)[3],
        lambda n: jnp.convolve(PRICES, np.ones(2), mode="same")[n],
        lambda n: jax.lax.switch(n, [jnp.sin, jnp.cos, jnp.exp], 1.0),
        lambda n: price(-n - 1),
        walked,
        jax.jit(lambda n: jnp.asarray(PRICES)[n]),
    ],
)
def test_an_index_past_the_end_is_refused_with_its_line(objective):
    with pytest.raises(InputError, match=r"past the end of an array of shape \(3,.*test_slips.py, line \d+"):
        jaxeda.solve(Problem({"n": Integer(1, 3)}, lambda v: objective(v["n"].astype(int))))


@pytest.mark.parametrize(
    "objective",
    [
        lambda n: jnp.asarray(PRICES).at[n].get(mode="clip") - 5 * n,
        lambda n: price(jnp.clip(n, 0, 2)) - 5 * n,
        lambda n: jnp.where(n < 3, price(n), 0.5),
        lambda n: price(n) * (n < 3) + 0.1 * n,
        lambda n: jnp.zeros(3).at[n].add(1.0, mode="drop") @ PRICES,
        lambda n: price(-n) + jnp.interp(2.0 * n, np.arange(3.0), PRICES),
    ],
)
def test_an_index_that_is_clipped_or_discarded_is_left_alone(objective):
    result = jaxeda.solve(Problem({"n": Integer(1, 3)}, lambda v: objective(v["n"].astype(int))))
    assert result.objective == pytest.approx(min(float(objective(jnp.array(n))) for n in (1, 2, 3)))


def test_an_index_is_checked_where_the_constraints_allow_it_and_at_each_answer():
    def cost(v, *shift):
        return -price((v["n"].sum() + sum(shift)).astype(int))

    assert jaxeda.solve(Problem({"n": Integer(0, 2, 2)}, cost, lambda v: v["n"].sum() - 2)).objective == -9
    narrow = Problem({"n": Integer(0, 99, 2)}, cost, equalities=lambda v, *_: v["n"] - np.array([1, 1]))
    assert narrow.evaluate({"n": [1, 1]}, 0.0).objective == -9
    for call in (
        lambda: narrow.evaluate({"n": [1, 1]}, 1.0),
        lambda: jaxeda.solve(narrow, args=1.0),
        lambda: jaxeda.solve_batch(narrow, np.array([0.0, 1.0])),
    ):
        with pytest.raises(InputError, match=r"past the end.*\[1, 1\]"):
            call()
    shifted = jax.vmap(lambda shift: jaxeda.optimum(narrow, shift))(jnp.array([0.0, 1.0]))
    assert shifted.feasible.tolist() == [True, False] and np.isnan(shifted.objective).tolist() == [False, True]
    tour = Problem({"p": Permutation(3)}, lambda v: price(v["p"]) @ np.arange(3.0))
    assert jaxeda.solve(tour).objective == 5


def test_a_masked_value_is_no_number():
    costs = np.ma.array([4.0, 0.0, 2.0], mask=[False, True, False])
    problem = Problem({"m": Categorical(METALS)}, lambda v, costs: costs[v["m"]])
    assert jaxeda.solve(problem, args=costs).x == {"m": "gold"}
    with pytest.raises(InputError, match="bounds"):
        Real(0, costs)


def test_a_nan_in_the_data_ends_the_solve_at_once_and_is_named():
    variables, costs = {"x": Real(0, 1, 3), "on": Binary(3)}, np.array([1.0, np.nan, 2.0])
    given = jaxeda.solve(Problem(variables, lambda v, d: jnp.sin(d["cost"] @ v["x"])), args={"cost": costs})
    assert given.status == "no_finite_point" and "args['cost'][1] is NaN" in given.message
    assert given.history.evaluations.max() < 10_000
    held = jaxeda.solve(Problem(variables, lambda v: v["x"].sum(), lambda v: costs * v["x"] - v["on"]))
    assert "entry [1] of an array of shape (3,)" in held.message
    escaping = Problem({"on": Binary(12)}, lambda v, d: jnp.where((v["on"] == np.arange(12) % 2).all(), 1, d))
    assert jaxeda.solve(escaping, args=np.nan).objective == 1
