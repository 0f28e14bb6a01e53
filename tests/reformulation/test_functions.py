"""Every function of `jax.numpy` is read as algebra, or is listed here, whatever primitives this version gives it."""

import contextlib
import inspect
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxeda
from jaxeda import Integer, Problem, Real
from jaxeda.core.arrays import on_host
from jaxeda.core.scopes import float64
from jaxeda.model.problem import flat_of
from jaxeda.symbolic.functions import TapeFunctions
from jaxeda.symbolic.lifting import lifted
from jaxeda.symbolic.reading import read
from jaxeda.symbolic.survey import survey

pytestmark = pytest.mark.quick

NOT_ALGEBRA = """
    all allclose any argmax argmin argpartition argsort array_equal array_equiv cbrt convolve copysign correlate
    digitize divmod floor_divide frexp histogram histogram2d histogramdd i0 interp isclose isfinite isin ldexp lexsort
    logaddexp logaddexp2 logical_xor median minmax nanargmax nanargmin nanmax nanmedian nanmin nanpercentile
    nanquantile nextafter percentile piecewise poly polymul quantile roll searchsorted select signbit sinc spacing
    unravel_index
""".split()  # noqa: SIM905
# These are read, but have no lifted form, and so no bound.
NOT_LIFTED = """
    acos acosh angle arccos arccosh arcsin arcsinh arctan2 arctanh around asin asinh atan2 atanh fmod isinf isneginf
    isposinf mod nan_to_num nanstd nanvar remainder rint round unwrap
""".split()  # noqa: SIM905
NOT_MATHEMATICS = ["fromfile", "full_like", "load", "printoptions", "save", "savez", "set_printoptions"]
ACTIVATIONS = "celu", "elu", "gelu", "hard_tanh", "leaky_relu", "relu", "sigmoid", "silu", "soft_sign", "squareplus"
COMPOSITES = {
    "polyval of numbers": lambda a, b: jnp.polyval(jnp.array([1.0, 0, -2, 0.5, 3]), a),
    "polyval of a long list": lambda a, b: jnp.polyval(1 / jnp.arange(1.0, 14), a),
    "hypot of a number": lambda a, b: jnp.hypot(a, 2),
    "hypot in a loop": lambda a, b: lax.scan(lambda c, u: (jnp.hypot(c, u),) * 2, 1.0, a)[1],
    "hypot in a branch": lambda a, b: lax.cond(True, jnp.hypot, jnp.add, a, b),
    "gradient of log2": lambda a, b: jax.grad(lambda a: jnp.log2(a).sum())(a),
    "gradient of tanh": lambda a, b: jax.grad(lambda a: jnp.tanh(a).sum())(a),
    "gradient of arctan": lambda a, b: jax.grad(lambda a: jnp.arctan(a).sum())(a),
    "det 2": lambda a, b: jnp.linalg.det(jnp.stack([a[:2], b[:2]])),
    "det 3": lambda a, b: jnp.linalg.det(jnp.stack([a, b, a * b])),
    "norm": lambda a, b: jnp.linalg.norm(a - b),
    "einsum": lambda a, b: jnp.einsum("i,j->j", a, b),
    **{name: lambda a, b, name=name: getattr(jax.nn, name)(a - b) for name in ACTIVATIONS},
}
POINT = np.array([0.31, 0.83, 0.57, 0.42, 0.27, 0.76])


def of_two_vectors(function):
    """The first of these ways of calling it that JAX can trace, and that gives some real numbers."""
    for way in (lambda a, b: function(a), lambda a, b: function(a, b), lambda a, b: function(jnp.outer(a, b))):
        with contextlib.suppress(Exception):
            leaves = jax.tree.leaves(jax.eval_shape(way, POINT[:3], POINT[3:]))
            if leaves and all(leaf.dtype.kind in "fib" and leaf.size for leaf in leaves):
                return way
    return None


def shortcoming(function):
    """None if a model with this function has a lifted form. Whatever is read must have JAX's own values."""

    def rows(x):
        return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(function(x[:3], x[3:]))])

    model = flat_of(Problem({"x": Real(0.2, 0.9, shape=6)}, lambda v: 0.0, lambda v: rows(v["x"]))).model()
    description = read(model.functions, model.data, 6, 30_000)
    if not description.is_complete or survey(model.functions, model.data) is None:
        return "not read"
    with on_host():
        found = TapeFunctions(description, model.functions.inequality_names, 10**6).rows(POINT[:, None], None, None)
    expected = jax.jit(rows, compiler_options={"xla_backend_optimization_level": 0})(POINT)
    np.testing.assert_allclose(found[1:, 0], expected, rtol=1e-10, atol=1e-12)
    if model.functions.fingerprint is None:
        return "no fingerprint"
    with on_host():
        return None if lifted(description, model) else "not lifted"


def test_each_function_of_jax_numpy_is_read_and_lifted_unless_it_is_known_not_to_be():
    found = {}
    with float64(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name in sorted({*dir(jnp)} - {*NOT_ALGEBRA, *NOT_MATHEMATICS}):
            function = getattr(jnp, name)
            is_public = callable(function) and not inspect.isclass(function) and not name.startswith("_")
            if is_public and (way := of_two_vectors(function)):
                found[name] = shortcoming(way)
    assert {"exp", "hypot", "log2", "modf", "polyval"} < found.keys() and len(found) > 150
    allowed = dict.fromkeys(NOT_LIFTED, "not lifted")
    faults = [f"{name}: {fault}" for name, fault in found.items() if fault not in (None, allowed.get(name))]
    assert not faults, ", ".join(faults)


@pytest.mark.parametrize("name", COMPOSITES)
def test_a_composite_function_is_read_and_lifted(name, x64):
    assert shortcoming(COMPOSITES[name]) is None


def test_a_convex_model_of_functions_that_jax_has_rewritten_is_proved():
    def cost(x, n, xp):
        return xp.hypot(x - 1.3, n - 2.4) - xp.log2(n + x) + xp.polyval(xp.array([0.01, 0, 0.1, -0.2, 1]), x)

    result = jaxeda.solve(Problem({"x": Real(0.5, 4), "n": Integer(1, 6)}, lambda v: cost(v["x"], v["n"], jnp)))
    least = cost(np.linspace(0.5, 4, 100_001)[:, None], np.arange(1, 7), np).min()
    assert result.optimal and result.objective == pytest.approx(least, abs=1e-6) and result.bound <= least + 1e-9


def test_a_users_function_is_not_taken_for_jaxs_of_the_same_name(x64):
    @jax.jit
    def hypot(a, b):
        return a * b

    floor = jax.custom_jvp(jnp.floor)
    floor.defjvps(lambda tangent, result, a: tangent)
    assert shortcoming(hypot) is None and shortcoming(lambda a, b: floor(a)) == "not read"


@pytest.mark.parametrize("name", ["cg", "bicgstab", "gmres"])
def test_a_model_with_an_iterative_solver_has_a_fingerprint_of_its_own(name, x64):
    def fingerprint(iterations):
        solver = getattr(jax.scipy.sparse.linalg, name)

        def objective(v):
            return solver(lambda u: v["x"] * u, jnp.ones(3), maxiter=iterations)[0].sum()

        return flat_of(Problem({"x": Real(1, math.e, shape=3)}, objective)).model().functions.fingerprint

    assert fingerprint(5) == fingerprint(5) and fingerprint(5) not in (None, fingerprint(6))
