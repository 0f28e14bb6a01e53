"""Small models of different sizes and forms, as a notebook's cells would make them. `k` scales one number in each."""

import jax
import jax.numpy as jnp
import numpy as np

import problems_jax
from jaxeda import Binary, Categorical, Discrete, Integer, Problem, Real


def opener(k: float) -> Problem:
    """The different model that a process, or a cache, has met before."""
    return Problem(
        {"a": Real(0, 2), "b": Real(0, 2), "n": Integer(0, 4)},
        lambda v: jnp.exp(v["a"] - k * v["b"]) + (v["n"] - v["a"]) ** 2,
    )


def circle(k: float) -> Problem:
    return Problem(
        {"x": Real(-3, 3), "y": Integer(-3, 3)},
        lambda v: 2 * k * (v["x"] - 1) ** 2 + (v["y"] - 3) ** 2,
        lambda v: v["x"] ** 2 + v["y"] ** 2 - 4,
    )


def tanks(k: float) -> Problem:
    return Problem(
        {"r": Real(0.5, 3), "h": Real(1, 6), "n": Integer(1, 20), "plate": Discrete([0.1, 0.2, 0.4])},
        lambda v: v["n"] * (5 + 2 * np.pi * v["r"] * (v["r"] + v["h"]) * v["plate"]),
        lambda v: [100 * k - v["n"] * np.pi * v["r"] ** 2 * v["h"], 0.05 * v["r"] * v["h"] - v["plate"]],
    )


def beams(k: float) -> Problem:
    """A table look-up, which the graph cannot hold."""
    price, strength = np.array([1.0, 2.5]), np.array([1.0, 3.5])
    return Problem(
        {"depth": Real(0.5, 4, shape=2), "n": Integer(1, 8), "material": Categorical(["wood", "steel"])},
        lambda v: v["n"] * (1 + jnp.asarray(price)[v["material"]] * v["depth"].sum()),
        lambda v: k * np.array([30.0, 20.0]) - v["n"] * jnp.asarray(strength)[v["material"]] * v["depth"] ** 2,
    )


def portfolio(k: float) -> Problem:
    random = np.random.default_rng(1)
    loadings, gains = random.normal(size=(8, 3)), random.uniform(1, 2, 8)
    risk = loadings @ loadings.T + np.eye(8)
    return Problem(
        {"w": Real(0, 1, shape=8), "held": Binary(8)},
        lambda v: v["w"] @ risk @ v["w"] - k * gains @ v["w"],
        lambda v: [v["w"] - v["held"], v["held"].sum() - 4],
        lambda v: v["w"].sum() - 1,
    )


def knapsack(k: float) -> Problem:
    worth, weight = np.random.default_rng(2).uniform(1, 9, (2, 10))
    return Problem(
        {"n": Integer(0, 5, shape=10)},
        lambda v: worth @ jnp.log1p(v["n"]),
        lambda v: weight @ v["n"] - 60 * k,
        maximize=True,
    )


def fit(k: float) -> Problem:
    t = np.linspace(0, 4, 40)
    seen = 2 * k * np.exp(-0.7 * t) * np.cos(3 * t) + 0.05 * np.random.default_rng(3).normal(size=40)
    return Problem(
        {"height": Real(0, 5), "decay": Real(0, 2), "turns": Integer(0, 6)},
        lambda v: jnp.sum((v["height"] * jnp.exp(-v["decay"] * t) * jnp.cos(v["turns"] * t) - seen) ** 2),
    )


def depots(k: float) -> Problem:
    """36 variables."""
    cost = np.random.default_rng(4).uniform(5, 40, (4, 8))
    return Problem(
        {"share": Real(0, 1, shape=(4, 8)), "open": Binary(4)},
        lambda v: 25 * k * v["open"].sum() + jnp.sum(cost * v["share"] ** 2),
        lambda v: v["share"] - v["open"][:, None],
        lambda v: v["share"].sum(axis=0) - 1,
    )


def kinks(k: float) -> Problem:
    towns = np.random.default_rng(5).uniform(0, 9, (7, 2))
    return Problem(
        {"at": Real(0, 9, shape=2), "vans": Integer(1, 6)},
        lambda v: jnp.abs(v["at"] - towns).sum(axis=1).max() * 9 / v["vans"] + 4 * k * v["vans"],
    )


def control(k: float) -> Problem:
    """A simulation through `scan`."""

    def cost(v: dict) -> jax.Array:
        levels = jax.lax.scan(lambda y, on: (y + 0.5 * (v["power"] * on - jnp.tanh(y)),) * 2, 0.0, v["on"])[1]
        return jnp.sum((levels - 0.6 * k) ** 2) + 0.05 * v["on"].sum()

    return Problem({"power": Real(0.5, 2), "on": Binary(6)}, cost)


def springs(k: float) -> Problem:
    """Displacements through `linalg.solve`."""
    joints = np.array([[1.0, 0, 0], [-1, 1, 0], [0, -1, 1], [0, 0, 1]])
    return Problem(
        {"stiffness": Discrete([1, 2, 3, 5, 8], shape=4)},
        lambda v: np.array([1, 1.2, 1.4, 3]) @ v["stiffness"],
        lambda v: jnp.linalg.solve(joints.T * v["stiffness"] @ joints, k * np.array([1.0, 2, 1])) - 0.8,
    )


def _scaled(name: str, k: float) -> Problem:
    own = problems_jax.get(name)
    tolerances = {"inequality_tolerance": own.inequality_tolerance, "equality_tolerance": own.equality_tolerance}
    return Problem(own.variables, lambda v: k * own.objective(v), own.inequalities, own.equalities, **tolerances)


MODELS = {
    make.__name__: make
    for make in (opener, circle, tanks, beams, portfolio, knapsack, fit, depots, kinks, control, springs)
}
MODELS |= {name: lambda k, name=name: _scaled(name, k) for name in ("F7", "F15")}
