"""Four models that no algebraic solver takes: each calls a linear solve, a simulation or a determinant."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeda import Binary, Discrete, Problem

Values = dict[str, Any]
MODULUS, DENSITY = 1e4, 0.1  # Aluminium, in kips, pounds and inches.


def _truss(nodes: Any, groups: list[str], loads: Any, sections: list[float], limits: Any, **report: Any) -> Problem:
    """The lightest truss. The bars of a group share a section, and the first nodes, which have `loads`, are free."""
    bars = np.array([[g, *map(int, bar.split("-"))] for g, group in enumerate(groups) for bar in group.split()])
    group, ends = bars[:, 0], bars[:, 1:] - 1
    spans = np.diff(np.array(nodes, float)[ends], axis=1)[:, 0]
    lengths, incidence = np.linalg.norm(spans, axis=1), np.diff(np.eye(len(nodes))[ends], axis=1)[:, 0, : len(loads)]
    stretch = (incidence[:, :, None] * (spans / lengths[:, None])[:, None]).reshape(len(bars), -1)

    def breaches(v: Values) -> Values:
        stiffness = stretch.T * (MODULUS * v["area"][group] / lengths) @ stretch
        movement = jnp.linalg.solve(stiffness, np.ravel(loads).astype(float))
        stress = MODULUS * (stretch @ movement) / lengths
        return {"stress": (stress / limits[0]) ** 2 - 1, "movement": (movement / limits[1]) ** 2 - 1}

    variables = {"area": Discrete(sections, len(groups))}
    return Problem(variables, lambda v: DENSITY * lengths @ v["area"][group], breaches, **report)


def ten_bar_truss() -> Problem:
    """A plane cantilever of two bays, from the stock sections of Rajeev and Krishnamoorthy (1992)."""
    nodes = [(720, 360), (720, 0), (360, 360), (360, 0), (0, 360), (0, 0)]
    bars = ["5-3", "3-1", "6-4", "4-2", "3-4", "1-2", "5-4", "6-3", "3-2", "4-1"]
    sections = [
        *(1.62, 1.8, 1.99, 2.13, 2.38, 2.62, 2.63, 2.88, 2.93, 3.09, 3.13, 3.38, 3.47, 3.55, 3.63, 3.84, 3.87, 3.88),
        *(4.18, 4.22, 4.49, 4.59, 4.8, 4.97, 5.12, 5.74, 7.22, 7.97, 11.5, 13.5, 13.9, 14.2, 15.5, 16, 16.9, 18.8),
        *(19.9, 22, 22.9, 26.5, 30, 33.5),
    ]
    loads = [(0, 0), (0, -100), (0, 0), (0, -100)]
    return _truss(nodes, bars, loads, sections, (25, 2), name="ten_bar_truss", best_known=5490.737892)


def twenty_five_bar_truss() -> Problem:
    """A transmission tower, with the loads and the sections of the same paper."""
    corners = [(-1, 1), (1, 1), (1, -1), (-1, -1)]
    nodes = [
        (-37.5, 0, 200),
        (37.5, 0, 200),
        *((s * x, s * y, z) for s, z in ((37.5, 100), (100, 0)) for x, y in corners),
    ]
    groups = ["1-2", "1-4 2-3 1-5 2-6", "2-5 2-4 1-3 1-6", "3-6 4-5", "3-4 5-6"]
    groups += ["3-10 6-7 4-9 5-8", "3-8 4-7 6-9 5-10", "3-7 4-8 5-9 6-10"]
    loads = [(1, -10, -10), (0, -10, -10), (0.5, 0, 0), (0, 0, 0), (0, 0, 0), (0.6, 0, 0)]
    sections = [k / 10 for k in [*range(1, 27), 28, 30, 32, 34]]
    return _truss(nodes, groups, loads, sections, (40, 0.35), name="twenty_five_bar_truss", best_known=484.854179)


def heater_schedule() -> Problem:
    """Switch a heater on or off in each of 20 hours, to keep a room near 20 °C at little cost and with few starts."""
    hours = np.arange(20)
    outside, price = 6 - 5 * np.cos(hours / 3.8), 1 + 0.8 * np.sin(hours / 2.5) ** 2

    def hour(room: Any, inputs: Any) -> tuple[Any, Any]:
        on, outside = inputs
        room = room + 3 * on - 0.06 * (room - outside) - 0.002 * (room - outside) ** 2
        return room, room

    def cost(v: Values) -> Any:
        rooms = lax.scan(hour, 18 + 0 * v["on"][0], (v["on"], outside))[1]
        return price @ v["on"] + 0.5 * jnp.sum((rooms - 20) ** 2) + 0.4 * jnp.sum(jnp.diff(v["on"]) ** 2)

    return Problem({"on": Binary(20)}, cost, name="heater_schedule", best_known=23.697075)


def sensor_placement() -> Problem:
    """Choose 6 of 30 places along a rod for sensors, to learn most about its first five modes: a D-optimal design."""
    places = (np.arange(30) + 0.5) / 30
    readings = np.sin(np.pi * places[:, None] ** 1.3 * np.arange(1, 6)) * (1 + places[:, None])

    def information(v: Values) -> Any:
        return jnp.linalg.slogdet(0.01 * np.eye(5) + readings.T * v["used"] @ readings)[1]

    report: Values = {"maximize": True, "name": "sensor_placement", "best_known": 10.780204}
    return Problem({"used": Binary(30)}, information, lambda v: {"sensors": v["used"].sum() - 6}, **report)


SIMULATIONS = {
    make.__name__: make for make in (ten_bar_truss, twenty_five_bar_truss, heater_schedule, sensor_placement)
}
