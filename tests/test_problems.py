"""The suite against points and optima worked out separately."""

import csv
import re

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
