"""What is read from generated `jax.numpy` models, against JAX's own values and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from jaxeda import Problem, Real
from jaxeda.core.arrays import on_host
from jaxeda.core.scopes import float64
from jaxeda.model.arguments import split
from jaxeda.model.problem import flat_of
from jaxeda.symbolic.functions import TapeFunctions
from jaxeda.symbolic.reading import read

MATRIX = np.array([[1.0, 0, 2, 0], [0, 0, 0, -1], [0.5, 3, 0, 0], [0, 0, 1, 1]])
straight_through = jax.custom_jvp(lambda a: jnp.floor(a) + 0 * jnp.sin(a) * jnp.cos(a))
straight_through.defjvp(lambda primals, tangents: (straight_through(*primals), tangents[0]))

# Each maps vectors of four to one, and keeps its values modest.
LINEAR = [
    lambda a: -2.5 * a / 3 + 1,
    lambda a: MATRIX @ a,
    lambda a: a[::-1],
    lambda a: jnp.roll(a, 1),
    lambda a: a[np.array([3, 3, 0, 1])],
    lambda a: jnp.cumsum(a) / 2,
    lambda a: lax.cumsum(a, reverse=True) / 2,
    lambda a: a.reshape(2, 2).T.ravel(),
    lambda a: jnp.tile(a.reshape(2, 2).mean(axis=0), 2),
    lambda a: jnp.pad(a[::2], 1, constant_values=0.5),
    lambda a: lax.pad(a[:3], 0.25, [(-1, 0, 1)]),
    lambda a: a.at[1].set(a[0]),
    lambda a: a.at[np.array([0, 2])].set(a[2:]),
    lambda a: a.at[np.array([1, 1, 9])].add(a[:3]),
    lambda a: lax.dynamic_update_slice(a, lax.dynamic_slice(a, [3], [2]), [0]),
    lambda a: jnp.where(np.array([True, False, True, False]), a, 0),
    lambda a: jnp.stack([a[2], *jnp.split(a, 2)[0], a.sum()]),
    lambda a: jnp.einsum("bij,bj->bi", MATRIX.reshape(4, 2, 2)[:2], a.reshape(2, 2)).ravel(),
    lambda a: a * jnp.sqrt(jnp.arange(4) // 2 + jnp.linalg.det(jnp.eye(2))),
    lambda a: jnp.diag(jnp.outer(a, jnp.ones(4))),
]
NONLINEAR = [
    *(jnp.sin, jnp.tanh, jnp.abs, jnp.arctan, jax.nn.sigmoid, jax.nn.relu, lambda a: jnp.cos(a) ** 3),
    *(lambda a, f=f: f(1.5 + jnp.sin(a)) for f in (jnp.log, jnp.log1p, jnp.sqrt, lax.rsqrt, jnp.expm1, jnp.exp2)),
    *(lambda a, f=f: f(a + 0.1234567) for f in (jnp.floor, jnp.round, jnp.sign)),
    lambda a: (2 + jnp.cos(a)) ** -2.5,
    lambda a: jnp.clip(a, -0.31, 0.77),
    lambda a: jnp.cumprod(jnp.tanh(a)),
    lambda a: jnp.full(4, jnp.prod(jnp.tanh(a)[:2]) + jnp.min(a + np.arange(4) / 97)),
    lambda a: (a + 0.1234567).astype(int) * 2 - (a > 0.123),
]
OPAQUE = [
    jax.scipy.special.erf,
    jax.nn.softplus,
    straight_through,
    lambda a: jnp.sort(a + np.arange(4) / 97),
    lambda a: a - lax.stop_gradient(a) / 2,
    lambda a: jnp.linalg.solve(MATRIX + 9 * np.eye(4) + jnp.diag(jnp.tanh(a)), a),
    lambda a: lax.scan(lambda c, u: (jnp.sin(c + u),) * 2, 0.0, a)[1],
    lambda a: a[(jnp.abs(a) + 0.1234567).astype(int) % 4],
    lambda a: a.astype(np.float32).astype(float),
]
SUMS = [jnp.add, lambda a, b: a - 3 * b]
PRODUCTS = [
    lambda a, b: jnp.tanh(a) * b,
    lambda a, b: a / (1 + b**2),
    lambda a, b: jnp.maximum(a, b + 0.0123),
    lambda a, b: jnp.where((a < b + 0.0123) & ~(b > 0.911) | (a > 1.234), a, 2 * b),
    lambda a, b: jnp.outer(jnp.sin(a), b).sum(axis=0),
]


def trees(unary, binary):
    return st.recursive(
        st.integers(0, 3),
        lambda parts: st.tuples(st.sampled_from(unary), parts) | st.tuples(st.sampled_from(binary), parts, parts),
        max_leaves=4,
    )


def built(tree, x, data):
    return (
        [x[:4], x[4:8], x[5:], data][tree]
        if isinstance(tree, int)
        else tree[0](*(built(part, x, data) for part in tree[1:]))
    )


def checked(rows, most_terms=30_000):
    """The description of a model with these rows, once all that it claims has been checked."""
    random = np.random.default_rng(0)
    data, points = random.normal(size=4), random.uniform(-2, 2, (3, 9))
    problem = Problem({"x": Real(-2, 2, shape=9)}, lambda v, data: 0.0, lambda v, data: rows(v["x"], data))
    with float64():
        model = flat_of(problem).model(split(data))
        description = read(model.functions, model.data, 9, most_terms)

        def own(x):
            return jnp.append(0.0, rows(x, jnp.asarray(data)))

        program = jax.jit(
            jax.vmap(lambda x: (own(x), jax.jacfwd(own)(x), jax.jacfwd(jax.jacfwd(own))(x))),
            compiler_options={"xla_backend_optimization_level": 0},
        )
        values, jacobians, hessians = jax.device_get(program(points))
    sparsity, allowed = description.sparsity, np.zeros((9, 9), bool)
    for i, variables in enumerate(sparsity.jacobian):
        assert np.abs(np.delete(jacobians[:, i], list(variables), axis=1)).max(initial=0) < 1e-12
    for a, b in sparsity.hessian:
        allowed[np.ix_(list(a), list(b))] = allowed[np.ix_(list(b), list(a))] = True
    assert np.abs(hessians[..., ~allowed]).max(initial=0) < 1e-12
    linear = [i for i, row in enumerate(description.rows) if row and i and description.is_linear(row)]
    if linear:
        rows, matrix = description.linear, np.zeros((len(linear), points.shape[1]))
        matrix[rows.row, rows.column] = rows.value
        np.testing.assert_allclose(points @ matrix.T - rows.upper, values[:, linear], atol=1e-10)
        np.testing.assert_allclose(jacobians[0, linear], matrix, atol=1e-10)
    if description.is_complete:
        weights = random.normal(size=values.shape)
        with on_host():
            tape = TapeFunctions(description, model.functions.inequality_names, 10**6)
            found = tape.derivatives(points.T, model.data, weights.T, np.zeros(3))
        expected = values.T, jacobians, np.einsum("pr,prjk->pjk", weights, hessians)
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-9)
    return description


@pytest.mark.quick
def test_every_linear_form_is_seen_as_linear():
    description = checked(lambda x, data: jnp.concatenate([form(x[:4] + data) for form in LINEAR]))
    assert all(map(description.is_linear, description.rows))


@pytest.mark.quick
def test_every_plain_form_is_read_whole():
    description = checked(
        lambda x, _: jnp.concatenate([f(x[:4]) for f in NONLINEAR] + [f(x[:4], x[4:8]) for f in PRODUCTS])
    )
    assert description.is_complete and not any(map(description.is_linear, description.rows[1:]))
    assert description.sparsity.jacobian[1:5] == [{0}, {1}, {2}, {3}]


@pytest.mark.quick
def test_what_is_not_understood_is_dense_and_nonlinear_and_spoils_no_other_row():
    description = checked(lambda x, _: jnp.concatenate([x[4:8], *(form(x[:4]) for form in OPAQUE)]))
    assert [description.is_linear(row) for row in description.rows[1:]] == [True] * 4 + [False] * 4 * len(OPAQUE)
    assert description.sparsity.jacobian[5] == {0, 1, 2, 3} and not description.is_complete


@settings(max_examples=60)
@given(
    st.lists(trees(LINEAR + NONLINEAR + OPAQUE, SUMS + PRODUCTS), min_size=1, max_size=3),
    st.sampled_from([30, 200, 30_000]),
)
def test_claims_about_generated_models_hold_whatever_the_limit(forest, most_terms):
    checked(lambda x, data: jnp.concatenate([built(tree, x, data) for tree in forest]), most_terms)


@given(trees(LINEAR + NONLINEAR, SUMS + PRODUCTS), trees(LINEAR, SUMS))
def test_plain_generated_models_are_read_whole(nonlinear, linear):
    description = checked(lambda x, data: jnp.concatenate([built(linear, x, data), built(nonlinear, x, data)]))
    assert description.is_complete and all(map(description.is_linear, description.rows[:5]))
