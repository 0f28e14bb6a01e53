import csv
import json
import math
import posixpath
import re
import shutil
import zipfile

import numpy as np
import pytest

import jaxeda
import problems_jax
from jaxeda.study import charts, statistics
from jaxeda.study.curves import Curves, logarithmic_marks

INF = math.inf


def test_running_times_match_a_case_worked_by_hand():
    """The third run is never feasible, and the last one stops by itself after 60 evaluations."""
    error = np.array([[5, 0.5, 0.05], [INF, 2, 1], [INF, INF, INF], [3, 0.1, 0.1]])
    curves = Curves(np.array([10.0, 100, 1000]), error, np.array([1000, 1000, 1000, 60]), np.array([10, 1, 0.1, 0.01]))
    assert curves.running_times.tolist() == [[10, 100, 1000, INF], [100, 1000, INF, INF], [INF] * 4, [10, 60, 60, INF]]
    expected = [(10 + 100 + 1000 + 10) / 3, (100 + 1000 + 1000 + 60) / 3, (1000 + 1000 + 1000 + 60) / 2, INF]
    np.testing.assert_allclose(curves.expected_running_times, expected)
    np.testing.assert_allclose(curves.targets_reached, np.array([2, 6, 8]) / 16)
    np.testing.assert_allclose(curves.quantiles([0, 0.5]), [[3, 0.1, 0.05], [INF, 1.25, 0.55]])


@pytest.mark.parametrize("budget", [1, 2, 50, 999, 1500, 200_000, 123_456_789])
def test_marks_are_whole_and_close_and_end_at_the_budget(budget):
    marks = logarithmic_marks(budget)
    assert marks[0] == 1 and marks[-1] == budget and not np.any(marks % 1)
    assert np.all((np.diff(marks) > 0) & (np.diff(marks) <= np.maximum(0.11 * marks[:-1], 1)))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    variables = {"x": jaxeda.Real(-3, 3), "n": jaxeda.Integer(-5, 5)}
    hill = jaxeda.Problem(
        variables, lambda v: 7 - v["x"] ** 2 - v["n"] ** 2, lambda v: 2.9 - v["x"], maximize=True, best_known=-1.41
    )
    algorithms = {"whole, é": "edaiimv", "blind": jaxeda.EDAIImv(histogram=False, mutation=False)}
    out = tmp_path_factory.mktemp("study")
    return jaxeda.run_study({"hill": hill}, algorithms, runs=12, max_evaluations=5000, out=out), out, hill


def test_curves_are_those_of_the_same_solve(finished):
    study, _, hill = finished
    curves = study.curves["hill", "whole, é"]
    history = jaxeda.solve(hill, "edaiimv", runs=12, max_evaluations=5000, batch_size=6).history
    for mark in (50, 100, 1000, 5000):
        at = history.evaluations == mark
        expected = np.where(history.violation[at] == 0, -1.41 - history.objective[at], INF)
        np.testing.assert_allclose(curves.error[:, curves.evaluations == mark][:, 0], expected, atol=1e-9)
    assert np.isinf(curves.error[:, curves.evaluations == 50]).any()
    assert 100 * np.isfinite(curves.running_times[:, -1]).mean() == study.cells["hill", "whole, é"].success_rate
    assert study.targets_reached["whole, é"][-1] > study.targets_reached["blind"][-1] > 0


def test_iohinspector_opens_the_export_and_finds_the_same_running_times(finished, tmp_path):
    import iohinspector
    import polars

    study, out, _ = finished
    for name in ("curves.csv", "curves.zip"):
        study.write_curves(tmp_path / name)
        assert (tmp_path / name).read_bytes() == (out / name).read_bytes()
    shutil.unpack_archive(out / "curves.zip", tmp_path / "unpacked")
    manager = iohinspector.DataManager()
    manager.add_folder(str(tmp_path / "unpacked"))
    table = polars.read_csv(out / "curves.csv").with_columns(data_id="run_id")
    listed = list(csv.DictReader((out / "running_times.csv").read_text("utf-8").splitlines()))
    for (name,), rows in table.group_by("algorithm_name"):
        # IOHanalyzer needs every run of the CSV file at every count of evaluations, and iohinspector each value once.
        assert len(rows) == 12 * rows["evaluations"].n_unique() and rows["dimension"].unique().to_list() == [2]
        from_csv = rows.unique(["run_id", "raw_y"], keep="first", maintain_order=True)
        from_zip = manager.select(algorithms=[name]).load(monotonic=True, include_meta_data=True)
        ours = study.curves["hill", name].expected_running_times
        assert np.isfinite(ours[:11]).all() and len(set(ours)) > 3
        for runs in (from_csv, from_zip):
            runs = runs.with_columns(polars.col("evaluations").cast(float))
            # Its 50 targets are then ours, and some below them.
            theirs = iohinspector.metrics.aggregate_running_time(runs, f_min=10**-7.8, f_max=1e2, eval_max=5000)
            np.testing.assert_allclose(theirs["ERT"][::-1][:31], ours)
        assert [float(row["expected_running_time"]) for row in listed if row["algorithm"] == name] == ours.tolist()


def test_the_archive_meets_the_conditions_of_iohanalyzer(finished):
    """Those of its `check_format`, `read_index_file__json` and `read_IOH_v1plus`, and of its page for uploads."""
    study, out, _ = finished
    with zipfile.ZipFile(out / "curves.zip") as archive:
        files = {name: archive.read(name).decode() for name in archive.namelist()}
    assert not any(re.search("zip|bz|gz|tar|xz|info|csv|txt", name) for name in files)  # It would open those otherwise.
    indices = {name: json.loads(text, parse_constant=pytest.fail) for name, text in files.items() if "json" in name}
    assert [index["algorithm"]["name"] for index in indices.values()] == ["whole, é", "blind"]
    for name, index in indices.items():
        assert name.endswith(".json") and tuple(map(int, index["version"].split("."))) >= (0, 3, 3)
        assert (index["function_id"], index["function_name"], index["suite"]) == (1, "hill", "jaxeda")
        assert index["maximization"] is False and index["attributes"] == ["evaluations", "raw_y"]
        ((scenario,), error) = index["scenarios"], study.curves["hill", index["algorithm"]["name"]].error
        before, *blocks = files[posixpath.join(posixpath.dirname(name), scenario["path"])].split("evaluations raw_y\n")
        assert (before, scenario["dimension"], len(blocks)) == ("", 2, 12)
        for block, run, final in zip(blocks, scenario["runs"], np.maximum(error[:, -1], 0), strict=True):
            counts, values = zip(*(line.split(" ") for line in block.splitlines()), strict=True)
            assert np.all(np.diff([0, *map(int, counts)]) > 0)  # Of a count that repeats, it would take the frequency.
            assert (run["instance"], run["evals"], run["best"]["y"]) == (1, int(counts[-1]), final)
            assert min(map(float, values)) == final


def test_the_csv_file_meets_the_conditions_of_iohanalyzer(finished):
    """It takes the columns in this order by default, and `read_pure_csv` needs one value for each run and count."""
    titles, *rows = csv.reader((finished[1] / "curves.csv").read_text("utf-8").splitlines())
    assert titles == ["evaluations", "raw_y", "function_name", "algorithm_name", "dimension", "run_id"]
    for name in ("whole, é", "blind"):
        own = [(int(count), int(run)) for count, _, _, algorithm, _, run in rows if algorithm == name]
        assert sorted(own) == [(count, run) for count in sorted({count for count, _ in own}) for run in range(1, 13)]
    assert not any(math.isnan(float(row[1])) for row in rows)


def test_the_success_tolerance_suits_the_problem():
    def tolerance(name):
        return statistics.success_tolerance(problems_jax.get(name), problems_jax.get(name).best_known)

    assert {tolerance(name) for name in problems_jax.SUITE} == {1e-4}
    assert tolerance("gear_train") == pytest.approx(2.7e-15, rel=1e-3, abs=0)
    for scale, optimum, known, expected in [(1, 0, 0, 1e-4), (1, 1e-30, None, 1e-4), (1e9, 3e9, None, 30)]:
        bowl = jaxeda.Problem({"x": jaxeda.Real(1, 3)}, lambda v, s=scale: s * (v["x"] - 1) ** 2, best_known=known)
        assert statistics.success_tolerance(bowl, optimum) == pytest.approx(expected)
    tiny = jaxeda.Problem({"x": jaxeda.Real(1, 3)}, lambda v: 1e-9 * (v["x"] - 1) ** 2, best_known=0)
    assert 1e-13 < statistics.success_tolerance(tiny, 0) < 4e-12


def test_only_the_optimum_of_gear_train_is_a_success():
    study = jaxeda.run_study([problems_jax.get("gear_train")], ["edaiimv"], runs=10, max_evaluations=3000)
    assert [row["success"] for row in study.rows()] == [row["objective"] < 3e-12 for row in study.rows()]
    assert study.cells["gear_train", "edaiimv"].success_rate < 100 and "within 2.7e-15" in " ".join(repr(study).split())


def test_plots_of_forty_settings_show_all_their_text_and_keep_the_band_narrow(finished):
    settings = {f"a rather long name, with a rate of {i / 40}": jaxeda.EDAIImv(mutation_rate=i / 40) for i in range(40)}
    findings = jaxeda.run_study([finished[2]], settings, runs=12, max_evaluations=5000)._findings
    for draw in (charts.convergence, charts.running_times, charts.targets_reached, charts.solved, charts.success):
        figure = draw(findings)
        whole = figure.get_tightbbox()
        assert np.all(whole.min >= 0) and np.all(whole.max <= figure.get_size_inches()), draw
    (axes,) = charts.convergence(findings).axes
    assert axes.patches[0].get_window_extent().height < 0.2 * axes.get_window_extent().height
    labels = [text.get_window_extent() for text in charts.solved(findings).axes[0].texts]
    assert len(labels) == 40 and not any(a.overlaps(b) for a, b in zip(labels, labels[1:], strict=False))


def test_an_earlier_folder_keeps_the_users_file_of_a_newer_name(samples, tmp_path):
    out = shutil.copytree(samples / "study-2", tmp_path / "copy")
    (out / "curves.csv").write_text("mine")
    for _ in range(2):
        with pytest.warns(UserWarning, match="curves.csv") as caught:
            names = ["edaiimv", "psomv", "car", "hybrid"]
            study = jaxeda.run_study([problems_jax.get("F8")], names, runs=2, max_evaluations=3000, out=out)
        assert len(caught) == 1 and (out / "curves.csv").read_text() == "mine" and (out / "targets.png").exists()
    assert study.curves["F8", "car"].evaluations.tolist() == list(range(30, 3001, 30))
