"""The suite against points and optima worked out separately."""

import csv
import itertools

import jax
import numpy as np
import pytest

import jaxeda
import problems_jax
from problems_jax.paper import TABLE_1, TABLE_2022

# Each optimum, and its point to a few digits. They were found apart from this code.
OPTIMA = {
    "F1": (13, [-1, 0]),
    "F2": (1, [0, 1, 1]),
    "F3": (-4, [1, 3]),
    "F4": (-6, [3, 3]),
    "F5": (0.24995, [0.99995, 1]),
    "F6": (-6783.581762, [14.2249878, 1]),
    "F7": (0.2114388, [-1.2599, 1, -2.4831, 1, -0.4966]),
    "F8": (7055.554338, [555.5543384, 1500, 5000, 180, 300, 220, 280, 400]),
    "F9": (7083.331710, [833.3317101, 1250, 5000, 200, 300, 200, 300, 400]),
    "F10": (7133.331710, [833.3317101, 1300, 5000, 200, 300, 200, 300, 400]),
    "F11": (33.506627, [0, 0, 4, 0, 4, 10, 0, 0, 0, 0, 0.2887981, 0, 0.439513, 0.319355, 0.4488594]),
    "F12": (41.739901, [0, 0, 2, 0, 4, 10, 0, 0, 2.9675012, 0, 0.3996391, 0, 0.8215177, 0.648484, 1]),
    "F13": (8884.087210, [220, 81.5745, 380, 416.8515, -9.7739, 0.0591276]),
    "F14": (8947.573585, [250, 51.6991, 350, 394.3012, 20.4760, 0.0381672]),
    "F15": (28.351351, [2.4579979, 2, 8, 5.1043844, 0.8928193, 1.4515388, 1.6811752, 10, 9, 8.6680083]),
    "F16": (28.487918, [2.4578758, 2, 8, 5.102884, 1, 1.7016084, 1.6811034, 10, 9, 8.6684967]),
}


@pytest.mark.parametrize("name", problems_jax.SUITE)
def test_the_reference_point_has_the_reference_optimum(name):
    (optimum, point), problem = OPTIMA[name], problems_jax.get(name)
    found = problem.evaluate({f"x{i}": float(value) for i, value in enumerate(point, 1)})
    assert problem.best_known == optimum
    assert found.objective == pytest.approx(optimum, rel=3e-4)
    assert found.violation < 5e-3  # The points are given to a few digits.


def test_the_papers_table_is_copied_whole(shared):
    rows = list(csv.DictReader((shared / "paper" / "table1.csv").read_text().splitlines()))
    assert len(rows) == len(TABLE_1)
    for row in rows:
        numbers = [float(row[key]) if row[key] else None for key in ("FR", "SR", "mean", "std")]
        assert TABLE_1[row["problem"], row["algorithm"]] == (*numbers, row["edaiimv_is"] or None)


def test_the_2022_table_is_copied_whole(shared):
    rows = csv.DictReader((shared / "paper" / "table_2022.csv").read_text().splitlines())
    assert {(row["problem"], row["algorithm"]): (int(row["FR"]), int(row["SR"])) for row in rows} == TABLE_2022


def test_the_gear_trains_optimum_by_brute_force():
    products = np.unique(np.outer(np.arange(12, 61), np.arange(12, 61)))
    least = ((1 / 6.931 - products[:, None] / products) ** 2).min()
    assert problems_jax.get("gear_train").best_known == pytest.approx(least, rel=1e-6, abs=0)


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(jaxeda.InputError, match="did you mean 'gear_train'"):
        problems_jax.get("gear_trian")


@pytest.mark.parametrize(
    ("name", "areas", "weight"),
    [
        ("ten_bar_truss", [33.5, 1.62, 22.9, 14.2, 1.62, 1.62, 7.97, 22.9, 22, 1.62], 5490.74),
        ("twenty_five_bar_truss", [0.1, 0.3, 3.4, 0.1, 2.1, 1, 0.5, 3.4], 484.85),
    ],
)
def test_the_published_design_of_a_truss_is_only_just_feasible(name, areas, weight):
    problem = problems_jax.get(name)
    found = problem.evaluate({"area": areas})
    assert found.feasible and found.objective == pytest.approx(weight, abs=0.005) == problem.best_known
    assert problem.evaluate({"area": 0.995 * np.array(areas)}).broken


@pytest.mark.parametrize("name", ["heater_schedule", "sensor_placement"])
def test_the_optimum_of_a_binary_simulation_by_brute_force(name, x64):
    problem = problems_jax.get(name)
    if problem.maximize:  # More sensors never tell less.
        points = {"used": np.eye(30, dtype=bool)[list(itertools.combinations(range(30), 6))].any(axis=1)}
    else:
        points = {"on": (np.arange(2**20)[:, None] >> np.arange(20) & 1).astype(bool)}
    values = jax.lax.map(lambda v: problem.objective(jax.tree.map(lambda z: 1.0 * z, v)), points, batch_size=4096)
    assert (values.max() if problem.maximize else values.min()) == pytest.approx(problem.best_known, abs=1e-6)


@pytest.mark.parametrize("name", problems_jax.SIMULATIONS)
def test_the_default_solves_each_simulation(name, unoptimised):
    problem = problems_jax.get(name)
    result = jaxeda.solve(problem, target=problem.best_known + (-1e-5 if problem.maximize else 1e-5))
    assert result.status == "target_reached"


def test_a_solid_cantilever_sags_as_a_timoshenko_beam_does():
    sag = problems_jax.get("cantilever").evaluate({"solid": np.ones((8, 20))}).objective
    assert sag == pytest.approx(4 * 2.5**3 + 1.2 * 2.6 * 2.5, rel=0.03)


def test_a_wind_farm_loses_power_as_it_crowds_and_has_a_picture():
    problem, grid = problems_jax.get("wind_farm"), np.mgrid[:6, :5].reshape(2, -1).T
    wide, near, crowded = (problem.evaluate({"place": gap * grid, "tall": np.zeros(30)}) for gap in (3, 2, 1.9))
    assert 30 > wide.objective > near.objective and near.feasible and len(crowded.broken) == 5 * 5 + 6 * 4
    axes = problems_jax.draw("wind_farm", {"place": grid, "tall": np.arange(30) < 4})
    assert [len(points.get_offsets()) for points in axes.collections] == [26, 4]
