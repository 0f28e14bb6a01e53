import csv
import dataclasses
import json
import re
import shutil
import threading

import pytest

import jaxeda
import problems_jax
from jaxeda.methods.registry import parameter_file
from jaxeda.study import execution
from jaxeda.study.design import design_of
from jaxeda.study.outcome import Job

NAME = "=1|<b>_$\\x$"
PROBLEMS = {
    NAME: jaxeda.Problem(
        {"c": jaxeda.Categorical(["a,b", 'say "c"']), "x": jaxeda.Real(0, 1)}, lambda v: v["c"] + v["x"], maximize=True
    )
}
ALGORITHMS = {"whole": "edaiimv", "blind": jaxeda.EDAIImv(histogram=False, mutation=False)}
OPTIONS = {"runs": 10, "max_evaluations": 1500, "batch_size": 1, "success_tolerance": 1e-6}


def files(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("study")
    return jaxeda.run_study(PROBLEMS, ALGORITHMS, out=out, **OPTIONS), out


def test_own_problems_and_algorithms_get_the_same_statistics_and_report(finished):
    study, out = finished
    assert (study.cells[NAME, "blind"].mark, study.cells[NAME, "whole"].mark) == ("better", None)
    alone = jaxeda.solve(PROBLEMS[NAME], "edaiimv", runs=10, max_evaluations=1500, batch_size=1).runs
    rows = list(csv.DictReader((out / "runs.csv").read_text().splitlines()))
    assert [float(row["objective"]) for row in rows[:10]] == alone.objective.tolist()
    assert json.loads(rows[0]["x"]) == ['say "c"', alone.x["x"][0]]
    assert rows[0]["problem"] == "'" + NAME
    assert r"=1\|&lt;b&gt;\_\$\\x\$" in (out / "table.md").read_text("utf-8")
    assert r"=1\textbar{}\textless{}b\textgreater{}\_\$\textbackslash{}x\$" in (out / "table.tex").read_text("utf-8")


def test_the_table_fits_100_columns_and_names_the_winner(finished):
    text = " ".join(repr(finished[0]).split())
    assert re.search(r"best found (2|1\.99\d*)\. Won by whole\.", text)
    assert "Against blind, whole wins 1, loses 0 and draws 0." in text
    names = {"a" * 150: "edaiimv", "b " * 70: "edaiimv"}
    wide = jaxeda.run_study({"p" * 200: PROBLEMS[NAME], "q": PROBLEMS[NAME]}, names, **OPTIONS)
    assert max(map(len, repr(wide).splitlines())) <= 100
    assert "A draw." in repr(wide)


def test_only_missing_or_damaged_pieces_run_again(finished, tmp_path, monkeypatch):
    out, ran, run = shutil.copytree(finished[1], tmp_path / "copy"), [], Job.run
    (out / "pieces" / "0-0-8.npz").unlink()
    (out / "pieces" / "0-1-0.npz").write_bytes(b"PK")
    monkeypatch.setattr(Job, "run", lambda job, *more: ran.append(job.runs) or run(job, *more))
    assert jaxeda.run_study(PROBLEMS, ALGORITHMS, out=out, **OPTIONS).rows() == finished[0].rows()
    assert sorted(ran, key=len) == [range(8, 10), range(8)]


def test_an_interruption_ends_the_pieces_that_other_threads_are_running():
    before = set(threading.enumerate())
    design = design_of(PROBLEMS, ["edaiimv"], 1, 1500, 0, 1)
    brief = design.job(design.pieces()[0])
    results = execution.locally([brief._replace(max_evaluations=10**12), brief], side_by_side=False)
    assert next(results)[0] == 1
    results.close()
    assert not [thread for thread in set(threading.enumerate()) - before if "Pool" in thread.name]


def test_a_users_python_is_called_by_the_callers_thread_alone():
    callers = set()
    box = jaxeda.BlackBox({"x": jaxeda.Real(0, 1)}, lambda v: callers.add(threading.get_ident()) or v["x"])
    jaxeda.run_study({"a": box, "b": box}, ["hybrid"], runs=2, max_evaluations=60)
    assert callers == {threading.get_ident()}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"seed": 1}, "seed: 0 there, 1 here"),
        ({"algorithms": ALGORITHMS | {"whole": jaxeda.EDAIImv(bins=4)}}, "bins: 3 there, 4 here"),
        (
            {"problems": {NAME: jaxeda.Problem(PROBLEMS[NAME].variables, lambda v: v["x"] - v["c"], maximize=True)}},
            "has changed",
        ),
    ],
)
def test_a_folder_of_other_settings_is_refused_and_untouched(finished, changes, cause):
    before = files(finished[1])
    with pytest.raises(jaxeda.InputError, match=cause):
        jaxeda.run_study(**{"problems": PROBLEMS, "algorithms": ALGORITHMS, "out": finished[1]} | OPTIONS | changes)
    assert files(finished[1]) == before


def test_someone_elses_files_are_not_overwritten(tmp_path):
    (tmp_path / "runs.csv").write_text("mine")
    with pytest.raises(jaxeda.InputError, match="runs.csv"):
        jaxeda.run_study(PROBLEMS, ALGORITHMS, out=tmp_path)
    assert list(files(tmp_path).values()) == [b"mine"]


@pytest.mark.parametrize("sample", ["study-1", "study-2", "study-3"])
def test_a_folder_of_each_format_opens_whole(sample, samples, tmp_path, monkeypatch):
    out = shutil.copytree(samples / sample, tmp_path / "copy")
    monkeypatch.delattr(Job, "run")
    jaxeda.run_study(
        [problems_jax.get("F8")], ["edaiimv", "psomv", "car", "hybrid"], runs=2, max_evaluations=3000, out=out
    )
    assert (out / "runs.csv").read_text() == (samples / sample / "runs.csv").read_text()


def test_parameter_files(samples, tmp_path):
    assert jaxeda.load_algorithm(samples / "parameters-1.json") == dataclasses.replace(
        jaxeda.EDAIImv(), bins=5, mutation_rate=0.5, mutation_best="leader", survival="best_half", bounds="reflect"
    )
    assert jaxeda.load_algorithm(samples / "parameters-2.json") == jaxeda.EDAIImv(
        bins=5, survival="one_to_one", mutation_best="evaluated", bounds="reflect"
    )
    assert jaxeda.load_algorithm(samples / "parameters-3.json") == jaxeda.EDAIImv(bins=5)
    (tmp_path / "p.json").write_text(parameter_file(jaxeda.EDAmv()))
    assert jaxeda.load_algorithm(tmp_path / "p.json") == jaxeda.EDAmv()
    text = parameter_file(jaxeda.CaR(scale=0.7))
    for saved, cause in [
        (text[:40], "not JSON"),
        ("[]", "not a parameter file"),
        (text.replace("scale", "scal"), "'scale'"),
        (text.replace("0.7", "7"), "p.json: scale .* from 0 to 2"),
        (text.replace('"version": 3', '"version": 4'), "needs a newer jaxeda"),
        (text.replace('"version": 3', '"version": "1"'), "a number from 1 to 3 is expected"),
    ]:
        (tmp_path / "p.json").write_text(saved)
        with pytest.raises(jaxeda.InputError, match=cause):
            jaxeda.load_algorithm(tmp_path / "p.json")
