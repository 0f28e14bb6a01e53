"""Differentiable models that are neither small nor sparse algebra.

The first-order method was tuned on `TUNED`. Those of `FRESH` were written afterwards.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeda import Binary, Categorical, Discrete, Integer, Permutation, Problem, Real


def runge_kutta(slope, state, controls, step):
    """The state after each of the controls has acted for one step."""

    def advance(y, u):
        a = slope(y, u)
        b = slope(y + step / 2 * a, u)
        c = slope(y + step / 2 * b, u)
        y = y + step / 6 * (a + 2 * b + 2 * c + slope(y + step * c, u))
        return y, y

    return lax.scan(advance, state, controls)[1]


def fishing(n=240):
    """Lotka and Volterra's fish, steered to their steady state by fishing or not."""

    def slope(y, u):
        return y * jnp.stack([1 - y[1] - 0.4 * u, y[0] - 1 - 0.2 * u])

    def cost(v):
        return 12 / n * jnp.sum((runge_kutta(slope, np.array([0.5, 0.7]), v["on"], 12 / n) - 1) ** 2)

    return Problem({"on": Binary(n)}, cost)


def replicates(n=300):
    """How often to repeat each experiment, within a budget of money."""
    random = np.random.default_rng(3)
    a, price = random.normal(size=(n, 25)), random.uniform(1, 4, n)
    a *= np.sqrt(price)[:, None]
    return Problem(
        {"times": Integer(0, 6, n)},
        lambda v: 70 - jnp.linalg.slogdet(0.1 * np.eye(25) + a.T * v["times"] @ a)[1] / 2,
        lambda v: price @ v["times"] - 90,
    )


def teams(people=60, count=6):
    """Teams of a limited load whose members differ most. The one-hot groups lie in a flat vector."""
    random = np.random.default_rng(4)
    skills, load = random.normal(size=(people, 7)), random.uniform(1, 3, people)

    def spread(v):
        matrices = jnp.einsum("pt,pi,pj->tij", v["in"].reshape(people, count), skills, skills)
        return jnp.trace(jnp.linalg.inv(matrices + 0.2 * np.eye(7)), axis1=1, axis2=2).sum()

    return Problem(
        {"in": Binary(people * count)},
        spread,
        lambda v: load @ v["in"].reshape(people, count) - 1.05 * load.sum() / count,
        lambda v: v["in"].reshape(people, count).sum(1) - 1,
    )


def channels(n=150):
    """A channel and a power for each transmitter, for the greatest fair rate."""
    places = np.random.default_rng(5).uniform(0, 12, (n, 2))
    gain = (1 - np.eye(n)) / (0.3 + ((places[:, None] - places) ** 2).sum(-1)) ** 1.5

    def cost(v):
        noise = 0.05 + (gain * (v["channel"][:, None] == v["channel"])) @ v["power"]
        return jnp.mean(1 / jnp.log1p(v["power"] / noise))

    variables = {"power": Real(0.01, 2, n), "channel": Categorical(list("abcde"), n)}
    return Problem(variables, cost, lambda v: v["power"].mean() - 1)


def deliveries(n=110):
    """The order of visits with the least weighted time of arrival."""
    random = np.random.default_rng(6)
    places, weights = jnp.asarray(random.uniform(size=(n, 2))), jnp.asarray(random.uniform(1, 3, n))

    def cost(v):
        legs = jnp.linalg.norm(jnp.diff(places[v["order"]], axis=0, prepend=0), axis=1)
        return weights[v["order"]] @ jnp.cumsum(legs) / n

    return Problem({"order": Permutation(n)}, cost)


def girder(bays=22):
    """The lightest plane truss from stock sections, with a limit on each stress and on the sag."""
    nodes = np.array([(i, j) for i in range(bays + 1) for j in (0, 2)], float)
    bars = np.array([(2 * i + a, 2 * i + b) for i in range(bays) for a, b in ((0, 2), (1, 3), (0, 3), (1, 2), (2, 3))])
    spans = nodes[bars[:, 1]] - nodes[bars[:, 0]]
    lengths, incidence = np.linalg.norm(spans, axis=1), np.diff(np.eye(len(nodes))[bars], axis=1)[:, 0, 2:]
    stretch = (incidence[:, :, None] * (spans / lengths[:, None])[:, None]).reshape(len(bars), -1)
    loads = np.tile([0, -0.1, 0, 0], bays)

    def limits(v):
        movement = jnp.linalg.solve(stretch.T * (1e4 * v["area"] / lengths) @ stretch, loads)
        return {"stress": (1e4 * (stretch @ movement) / lengths / 5) ** 2 - 1, "sag": -movement[-1] / 0.08 - 1}

    return Problem({"area": Discrete(np.geomspace(0.05, 8, 16), len(bars))}, lambda v: lengths @ v["area"], limits)


def chain(n=100):
    """A chain of rigid links that hangs over an uneven field."""

    def points(v):
        return jnp.concatenate([np.zeros((1, 2)), v["joints"], np.array([[6.0, 1.0]])])

    def energy(v):
        x, y = v["joints"].T
        return lax.cumlogsumexp(-y)[-1] / 10 + jnp.mean(y + 0.2 * jnp.sin(2 * x))

    return Problem(
        {"joints": Real(-8, 8, (n - 1, 2))},
        energy,
        None,
        lambda v: (jnp.diff(points(v), axis=0) ** 2).sum(1) - (10 / n) ** 2,
    )


def chillers(hours=24, count=5):
    """Which chillers run, and how hard, to meet a demand as they foul."""
    random = np.random.default_rng(7)
    size, idle = random.uniform(2, 5, count), random.uniform(1, 2.5, count)
    demand = size.sum() * (0.45 + 0.3 * np.sin(np.arange(hours) / 3.5))

    def cost(v):
        fouling = lax.scan(lambda f, q: (0.85 * f + 0.03 * q,) * 2, np.zeros(count), v["load"])[1]
        running = (1 + fouling) * (v["load"] + 0.08 * v["load"] ** 2) + idle * v["on"]
        return running.sum() + 0.6 * (jnp.diff(v["on"], axis=0) ** 2).sum()

    return Problem(
        {"load": Real(0, 5, (hours, count)), "on": Binary((hours, count))},
        cost,
        lambda v: {"most": v["load"] - size * v["on"], "least": 0.3 * size * v["on"] - v["load"]},
        lambda v: v["load"].sum(1) - demand,
    )


def features(n=200):
    """A logistic regression on at most 12 correlated features."""
    random = np.random.default_rng(8)
    x = random.normal(size=(600, 30)) @ random.normal(size=(30, n)) / 5 + 0.6 * random.normal(size=(600, n))
    y = np.sign(x[:, :25] @ random.normal(size=25) + random.normal(size=600))

    def loss(v):
        return jnp.logaddexp(0, -y * (x @ (v["w"] * v["used"]))).mean() + 1e-3 * v["w"] @ v["w"]

    return Problem({"w": Real(-4, 4, n), "used": Binary(n)}, loss, lambda v: v["used"].sum() - 12)


def antenna(n=160):
    """Which elements of an array to keep, for the lowest side lobe."""
    waves = np.cos(np.pi * np.outer(np.linspace(0.012, 1, 900), np.arange(n) + 0.5))
    return Problem(
        {"on": Binary(n)},
        lambda v: jnp.max(jnp.abs(jnp.tanh(waves @ v["on"] / n))),
        None,
        lambda v: v["on"].sum() - int(0.7 * n),
    )


def spins(n=200):
    """The relaxation is flat, since the model rounds for itself."""
    coupling = np.random.default_rng(9).normal(size=(n, n)) / n**0.5

    def energy(v):
        s = 2 * jnp.round(v["up"]) - 1
        return jnp.sum(jax.nn.softplus(s * (coupling @ s)))

    return Problem({"up": Binary(n)}, energy)


TUNED = (fishing, replicates, teams, channels, deliveries, girder, chain, chillers, features, antenna, spins)


def epidemic(weeks=52, groups=4):
    """Which age groups keep their distance in which weeks, within a budget, and how to share out a vaccine. An ODE."""
    contacts = np.random.default_rng(20).uniform(0.2, 1, (groups, groups)) + np.eye(groups)
    harm, burden = np.geomspace(1, 12, groups), np.linspace(1.6, 0.7, groups)

    def slope(y, u):
        (well, ill), (apart, doses) = y, u
        new = well * (1 - 0.55 * apart) * (0.55 * contacts @ ((1 - 0.55 * apart) * ill))
        return jnp.stack([0.02 * (1 - well - ill) - new - doses * well, new - 0.7 * ill])

    def cost(v):
        controls = jnp.stack([v["apart"], jnp.broadcast_to(v["doses"], (weeks, groups))], axis=1)
        ill = runge_kutta(slope, np.repeat([[0.99], [0.01]], groups, axis=1), controls, 1.0)[:, 1] @ harm
        return ill.sum() + 2 * ill @ ill

    variables = {"doses": Real(0, 0.03, groups), "apart": Binary((weeks, groups))}
    return Problem(variables, cost, lambda v: [(v["apart"] @ burden).sum() - 60, v["doses"].sum() - 0.03])


def filter_taps(n=128):
    """Whole-number taps of a filter, for the least ripple, with a fixed gain."""
    bands = np.append(np.linspace(0, 0.2, 300), np.linspace(0.215, 1, 900))
    waves, wanted = 2 * np.cos(np.pi * np.outer(bands, np.arange(n) + 0.5)) / 1024, bands < 0.21

    def ripple(v):
        return jnp.mean(jnp.log1p((30 * (waves @ v["taps"] - wanted)) ** 4))

    return Problem({"taps": Integer(-256, 256, n)}, ripple, None, lambda v: v["taps"].sum() - 512)


def portfolio(n=150):
    """Fully invested in at most 15 assets, for the least expected shortfall over skewed scenarios. An equality."""
    random = np.random.default_rng(21)
    returns = np.expm1(
        0.03 * random.standard_t(5, (800, 8)) @ random.normal(0.3, 0.6, (8, n)) + 0.06 * random.normal(size=(800, n))
    )

    def risk(v):
        return jax.nn.logsumexp(-60 * jnp.log1p(returns @ v["weight"])) - np.log(800) + 1

    def limits(v):
        return [v["weight"] - 0.2 * v["held"], v["held"].sum() - 15]

    return Problem({"weight": Real(0, 0.2, n), "held": Binary(n)}, risk, limits, lambda v: v["weight"].sum() - 1)


def coating(layers=60):
    """The material and the thickness of each layer of a mirror for one band that lets another through. Labels."""
    indices, waves = jnp.array([1.38, 1.65, 2.0, 2.35]), np.linspace(0.4, 0.9, 48)

    def miss(v):
        def through(admittance, layer):
            index, phase = indices[layer[0]], 2 * np.pi * indices[layer[0]] * layer[1] / waves
            cos, sin = jnp.cos(phase), jnp.sin(phase)
            return (admittance * cos + 1j * index * sin) / (cos + 1j * admittance * sin / index), None

        admittance = lax.scan(through, np.full(48, 1.52 + 0j), (v["material"], v["thickness"]))[0]
        ratio = (1 - admittance) / (1 + admittance)
        return jnp.mean(((ratio * ratio.conj()).real - (np.abs(waves - 0.6) < 0.08)) ** 2) + 0.01 * v["thickness"].sum()

    return Problem({"thickness": Real(0.01, 0.2, layers), "material": Categorical(list("ABCD"), layers)}, miss)


def power_lines(n=70, spare=400):
    """Which 45 lines to add to a ring, for the least effective resistance between its buses."""
    random = np.random.default_rng(22)
    ends = np.array([random.choice(n, 2, replace=False) for _ in range(spare)])
    incidence, ring = np.diff(np.eye(n)[ends], axis=1)[:, 0], np.roll(np.eye(n), 1, 0) - np.eye(n)
    strength, load = random.uniform(0.3, 2, spare), random.lognormal(size=n)

    def resistance(v):
        laplacian = ring.T @ ring + incidence.T * (strength * v["built"]) @ incidence
        return load @ jnp.diag(jnp.linalg.inv(laplacian + 1 / n))

    return Problem({"built": Binary(spare)}, resistance, None, lambda v: v["built"].sum() - 45)


def halftone(side=48):
    """Dots of four greys whose blurred and saturated image is nearest to a picture."""
    x, y = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    picture = 0.45 + 0.35 * np.sin(5 * x * y + 3 * x) * np.exp(-y * y)
    blur = np.exp(-(np.fft.fftfreq(side)[:, None] ** 2 + np.fft.rfftfreq(side) ** 2) * 25)

    def error(v):
        seen = jnp.fft.irfft2(jnp.fft.rfft2(v["dots"]) * blur)
        return jnp.mean((jnp.tanh(1.3 * seen) - picture) ** 2)

    return Problem({"dots": Discrete([0, 0.2, 0.7, 1], (side, side))}, error)


FRESH = (epidemic, filter_taps, portfolio, coating, power_lines, halftone)
