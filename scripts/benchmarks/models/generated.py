"""Small random problems whose optimum comes from enumeration, in NumPy and with no jaxeda.

A family's problems differ only in their data, so each family compiles once. All are nonconvex and have an equality,
built so that a planted point satisfies it.
"""

import itertools
from typing import Any

import numpy as np

FAMILIES = ("smooth", "kinks", "steps", "integers")
TOLERANCE = 1e-6
Data = dict[str, Any]


def rows(xp: Any, family: str, z: Any, d: Data) -> tuple[Any, Any, Any]:
    """Objective, inequalities and equality at points (..., 6). Three reals come first, except among "integers"."""
    f = (
        ((z @ d["quadratic"]) * z).sum(-1)
        + z @ d["linear"]
        + (d["heights"] * xp.sin(z @ d["waves"] + d["phases"])).sum(-1)
    )
    g = ((z[..., None, :] - d["centres"]) ** 2 * d["shapes"]).sum(-1) - d["limits"]
    if family == "integers":
        return f, g, z @ xp.round(3 * d["mix"]) - d["level"]
    if family == "kinks":
        f = f + 2 * xp.abs(z @ d["hinges"] + d["phases"]).sum(-1) - xp.max(z @ d["waves"], axis=-1)
        g = g + xp.abs(z[..., :2] - z[..., 3:5])
    if family == "steps":
        f = f + d["phases"][0] * xp.floor(2 * z[..., 0]) + xp.where(z[..., 1] > d["phases"][1] / 4, 1.5, 0)
        f = f + xp.asarray(d["table"])[(z[..., 5] + 2).astype(int)]
    return f, g, xp.sinh(z[..., 2]) - _pull(z, d) - d["level"]


def _pull(z: Any, d: Data) -> Any:
    mix = d["mix"]
    return (
        mix[0] * z[..., 0] * z[..., 3] + mix[1] * z[..., 1] ** 2 + mix[2] * z[..., 0] * z[..., 1] + z[..., 4:] @ mix[4:]
    )


def data(family: str, seed: int) -> Data:
    random = np.random.default_rng([FAMILIES.index(family), seed])
    shapes = {
        "quadratic": (6, 6),
        "linear": 6,
        "waves": (6, 3),
        "hinges": (6, 3),
        "centres": (2, 6),
        "mix": 6,
        "table": 5,
    }
    d: Data = {name: random.normal(size=shape) for name, shape in shapes.items()}
    d |= {"quadratic": 0.3 * d["quadratic"] + 0.4 * np.eye(6), "waves": 2 * d["waves"], "table": 3 * d["table"]}
    d |= {"heights": random.uniform(1, 3, 3), "phases": random.uniform(-3, 3, 3), "limits": np.zeros(2), "level": 0.0}
    d["shapes"] = random.uniform(0.2, 1, (2, 6)) * [[1], [-1]]  # Inside one ellipsoid and outside another.
    planted = random.uniform(-2, 2, 6)
    planted = np.where((np.arange(6) < 3) & (family != "integers"), planted, np.round(planted))
    _, g, h = rows(np, family, planted, d)
    return d | {"limits": g + random.uniform(0.5, 2, 2), "level": h}


def optimum(family: str, d: Data) -> float:
    """Every integer choice times a grid over two reals, with the third from the equality; then finer grids."""
    if family == "integers":
        f, g, h = rows(np, family, np.array(list(itertools.product(range(-4, 5), repeat=6)), float), d)
        return float(f[(g <= 0).all(-1) & (h == 0)].min())

    def best_on_grids(centres: np.ndarray, reach: float, points: int) -> tuple[np.ndarray, np.ndarray]:
        offsets = np.array(list(itertools.product(np.linspace(-reach, reach, points), repeat=2)))
        z = np.clip(centres[:, None] + np.pad(offsets, ((0, 0), (0, 4))), -2, 2)
        z[..., 2] = np.arcsinh(_pull(z, d) + d["level"])
        f, g, _ = rows(np, family, z, d)
        f = np.where((g <= 0).all(-1) & (np.abs(z[..., 2]) <= 2), f, np.inf)
        return z[np.arange(len(z)), f.argmin(1)], f.min(1)

    quarters = (-1.5, -0.5, 0.5, 1.5)
    centres, values = best_on_grids(
        np.array(list(itertools.product(quarters, quarters, [0], *[range(-2, 3)] * 3))), 0.5, 25
    )
    centres = centres[np.argsort(values)[:24]]
    for reach in 0.1 * 0.7 ** np.arange(40):
        centres, values = best_on_grids(centres, reach, 21)
    return float(values.min())


def is_feasible(family: str, z: np.ndarray, d: Data) -> bool:
    _, g, h = rows(np, family, z, d)
    return bool((g <= TOLERANCE + 1e-12).all() and abs(h) <= TOLERANCE + 1e-12)
