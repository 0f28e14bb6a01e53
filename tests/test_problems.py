"""The suite against points and optima worked out separately."""

import csv
import itertools
import re

import jax
import numpy as np
import pytest

import jaxeda
import problems_jax
from problems_jax.paper import TABLE_1, TABLE_2022


@pytest.mark.parametrize("name", problems_jax.SUITE)
def test_the_reference_point_has_the_reference_optimum(name, shared):
    text = (shared / "problems.md").read_text("utf-8").replace("−", "-")
    optimum, point = re.search(rf"\| {name} \|.*\| (\S+) \| \((.*)\) \|", text).groups()
    problem = problems_jax.get(name)
    found = problem.evaluate({f"x{i}": float(value) for i, value in enumerate(point.split(","), 1)})
    assert problem.best_known == float(optimum)
    assert found.objective == pytest.approx(float(optimum), rel=3e-4)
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
