"""Families of instances for the batch benchmark and the ablations, each written once for jaxeda and for SCIP.

The hybrid was tuned on `TUNED` and `ALSO_TUNED`. Those of `FRESH` were written afterwards.

The functions take a module `m` with `sin` and `cos`, the variables `v`, and an instance's numbers `p`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Rows = Callable[[Any, Any, Any], list[Any]]


class Family(NamedTuple):
    variables: dict[str, tuple[str, float, float, int]]  # The kind, the bounds and the size.
    objective: Callable[[Any, Any, Any], Any]
    inequalities: Rows
    equalities: Rows = lambda m, v, p: []


def data(count: int) -> np.ndarray:
    return np.random.default_rng(25).uniform(0.5, 1.5, (count, 90))


def _dot(numbers: Any, variables: Any, count: int) -> Any:
    """In JAX it is written as a user would write it."""
    if isinstance(variables, list):
        return sum(numbers[i] * variables[i] for i in range(count))
    return numbers[:count] @ variables


def _stack(rows: Any, variables: Any) -> list[Any]:
    return [_dot(row, variables, len(row)) for row in rows] if isinstance(variables, list) else [rows @ variables]


_COVERS = (np.random.default_rng(3).random((24, 30)) < 0.18) + np.eye(24, 30) > 0
_PAIRS = [(i, (7 * i + 3) % 30) for i in range(30)]

TUNED = {
    # Rugged: each real has several wells, and is tied to its neighbour and to an integer.
    "washboard": Family(
        {"x": ("Real", -3, 3, 4), "n": ("Integer", -3, 3, 3)},
        lambda m, v, p: (
            sum(0.4 * (v["x"][i] - 4 * p[i] + 4) ** 2 + 1.2 * m.cos(4 * p[4 + i] * v["x"][i]) for i in range(4))
            + sum(0.3 * (v["x"][i] - v["x"][i + 1] - v["n"][i]) ** 2 + 0.5 * p[8 + i] * v["n"][i] for i in range(3))
        ),
        lambda m, v, p: [2 * p[11] - sum(v["x"][i] for i in range(4))],
    ),
    # Rugged and on/off: pumps whose cost ripples with their speed.
    "pumps": Family(
        {"x": ("Real", 0, 3, 6), "z": ("Integer", 0, 1, 6)},
        lambda m, v, p: sum(
            p[i] * v["x"][i]
            + 0.15 * v["x"][i] ** 2
            + 1.5 * p[6 + i] * v["z"][i]
            + 0.5 * m.sin(4 * p[12 + i] * v["x"][i])
            for i in range(6)
        ),
        lambda m, v, p: [7 * p[18] - sum(v["x"][i] for i in range(6)), *(v["x"][i] - 3 * v["z"][i] for i in range(6))],
    ),
    # On/off and convex: generators with a least load meet a demand exactly, and keep a reserve.
    "commitment": Family(
        {"x": ("Real", 0, 10, 7), "z": ("Integer", 0, 1, 7)},
        lambda m, v, p: (
            sum(0.1 * p[i] * v["x"][i] ** 2 for i in range(7)) + _dot(p[7:], v["x"], 7) + 4 * _dot(p[14:], v["z"], 7)
        ),
        lambda m, v, p: [
            *(v["x"][i] - (4 + i) * v["z"][i] for i in range(7)),
            *((1 + 0.4 * i) * v["z"][i] - v["x"][i] for i in range(7)),
            22 * p[21] - _dot(4.0 + np.arange(7), v["z"], 7),
        ],
        lambda m, v, p: [sum(v["x"][i] for i in range(7)) - 20 * p[21]],
    ),
    # Small and nonconvex: the number and size of the batches of three products, which share a plant's time.
    "batches": Family(
        {"x": ("Real", 0.5, 5, 3), "n": ("Integer", 1, 8, 3)},
        lambda m, v, p: sum(
            p[i] * v["n"][i] + 2 * p[3 + i] * v["x"][i] ** 0.6 + 0.3 * v["n"][i] * v["x"][i] for i in range(3)
        ),
        lambda m, v, p: [
            *(9 * p[6 + i] - v["n"][i] * v["x"][i] for i in range(3)),
            sum(v["n"][i] * (1 + 0.05 * v["x"][i] ** 2) for i in range(3)) - 22,
        ],
    ),
    # 30 binaries: the cheapest sets that cover 24 needs.
    "cover": Family(
        {"z": ("Integer", 0, 1, 30)},
        lambda m, v, p: _dot(p, v["z"], 30),
        lambda m, v, p: [1 - covered for covered in _stack(1.0 * _COVERS, v["z"])],
    ),
    # 30 binaries: projects within a budget, some pairs of which help or hinder each other.
    "projects": Family(
        {"z": ("Integer", 0, 1, 30)},
        lambda m, v, p: (
            sum(1.5 * (p[60 + k] - 1) * v["z"][i] * v["z"][j] for k, (i, j) in enumerate(_PAIRS)) - _dot(p, v["z"], 30)
        ),
        lambda m, v, p: [_dot(p[30:], v["z"], 30) - 10],
    ),
}

ALSO_TUNED = {
    # Concave costs: five depots, each open or shut, supply a total exactly, and two of them share a road.
    "depots": Family(
        {"x": ("Real", 0, 8, 5), "z": ("Integer", 0, 1, 5)},
        lambda m, v, p: sum(3 * p[i] * (v["x"][i] + 0.5) ** 0.7 + 2 * p[5 + i] * v["z"][i] for i in range(5)),
        lambda m, v, p: [*(v["x"][i] - (4 + i) * v["z"][i] for i in range(5)), v["x"][3] + v["x"][4] - 10 * p[10]],
        lambda m, v, p: [sum(v["x"][i] for i in range(5)) - 13 * p[11]],
    ),
    # Curved constraints: the ropes at four points, and the diameter of each, carry their loads within a bundle's width.
    "ropes": Family(
        {"x": ("Real", 4, 30, 4), "n": ("Integer", 1, 6, 4)},
        lambda m, v, p: sum(
            v["n"][i] * (p[i] * 0.01 * v["x"][i] ** 2 + 0.8 * p[4 + i] + 0.1 * v["x"][i]) for i in range(4)
        ),
        lambda m, v, p: [
            *(900 * p[8 + i] - v["n"][i] * v["x"][i] ** 1.8 for i in range(4)),
            sum(v["n"][i] * v["x"][i] for i in range(4)) - 330,
        ],
    ),
    # 12 small integers: lots of products, with falling returns, within three resources.
    "lots": Family(
        {"n": ("Integer", 0, 5, 12)},
        lambda m, v, p: sum(0.25 * p[12 + i] * v["n"][i] ** 2 - 3 * p[i] * v["n"][i] for i in range(12)),
        lambda m, v, p: [_dot(p[24 + 12 * k :], v["n"], 12) - 20 - 2 * k for k in range(3)],
    ),
}
FRESH = {
    # Valve points: five boilers, each with a least load, whose cost ripples, meet a demand exactly.
    "boilers": Family(
        {"x": ("Real", 0, 6, 5), "z": ("Integer", 0, 1, 5)},
        lambda m, v, p: sum(
            (1 + p[i]) * v["x"][i] + 0.08 * v["x"][i] ** 2 + 2 * p[5 + i] * v["z"][i] - 0.4 * m.cos(2 * v["x"][i] + i)
            for i in range(5)
        ),
        lambda m, v, p: [
            *(v["x"][i] - 6 * v["z"][i] for i in range(5)),
            *(2 * v["z"][i] - v["x"][i] for i in range(5)),
        ],
        lambda m, v, p: [sum(v["x"][i] for i in range(5)) - 13 * p[10]],
    ),
    # Whole servers and a speed for each of five queues, whose delays share a limit.
    "queues": Family(
        {"x": ("Real", 1, 3, 5), "n": ("Integer", 1, 7, 5)},
        lambda m, v, p: sum(v["n"][i] * (p[i] + 0.3 * p[5 + i] * v["x"][i] ** 3) for i in range(5)),
        lambda m, v, p: [sum(4 * p[10 + i] / (v["n"][i] * v["x"][i]) for i in range(5)) - 4.5 * p[15]],
    ),
    # 24 binaries: exactly eight sites, each with a worth, of which near ones take from each other.
    "sites": Family(
        {"z": ("Integer", 0, 1, 24)},
        lambda m, v, p: (
            sum(0.6 * p[24 * k + i] / k * v["z"][i] * v["z"][(i + 4 * k - 3) % 24] for k in (1, 2) for i in range(24))
            - _dot(p, v["z"], 24)
        ),
        lambda m, v, p: [],
        lambda m, v, p: [_dot(np.ones(24), v["z"], 24) - 8],
    ),
}
FAMILIES = TUNED | ALSO_TUNED | FRESH
