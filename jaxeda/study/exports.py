"""A study's data as CSV files, and in IOHprofiler's format."""

import csv
import io
import json
import math
import sys
import zipfile
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

import jaxeda
from jaxeda.model.problem import flat_of
from jaxeda.study.curves import Curves
from jaxeda.study.findings import Findings

CURVE_COLUMNS = "evaluations", "raw_y", "function_name", "algorithm_name", "dimension", "run_id"
_FORMAT_VERSION = "0.3.3"  # Of IOHexperimenter. IOHanalyzer takes anything older for the format before JSON.
RUNNING_TIME_COLUMNS = "problem", "algorithm", "target", "runs", "successes", "expected_running_time"


def runs_csv(rows: list[dict[str, Any]]) -> str:
    def cells(row: dict[str, Any]) -> list[Any]:
        names = {key: _as_text(row[key]) for key in ("problem", "algorithm")}
        return list((row | names | {"x": json.dumps(row["x"], default=str)}).values())

    return _lines([list(rows[0]), *map(cells, rows)])


def running_times_csv(study: Findings) -> str:
    rows: list[Sequence[Any]] = [RUNNING_TIME_COLUMNS]
    for key, curves in study.curves.items():
        successes = np.isfinite(curves.running_times).sum(axis=0)
        for target, count, expected in zip(curves.targets, successes, curves.expected_running_times, strict=True):
            rows.append([*map(_as_text, key), f"{target:.6g}", len(curves.error), count, float(expected)])
    return _lines(rows)


def curves_csv(study: Findings, most_runs: int | None = None) -> str:
    """The errors in IOHanalyzer's custom CSV format, under the column names that iohinspector uses.

    IOHanalyzer fills a gap in a run with that run's final value. So all runs of a cell have a row at the same counts
    of evaluations, and a run that is not yet feasible has the value inf.
    """
    parts = [_lines([CURVE_COLUMNS])]
    for (problem, algorithm), curves in study.curves.items():
        error = np.maximum(curves.error[:most_runs], 0)  # Its log scales take no point beyond the optimum.
        kept = np.append(np.isfinite(error[:, 0]).any(), (error[:, 1:] != error[:, :-1]).any(axis=0))
        kept[-1] = True
        counts = np.ceil(curves.evaluations[kept]).astype(int).tolist()
        size = flat_of(study.design.problems[problem]).encoding.size
        for run, values in enumerate(error[:, kept].tolist(), 1):
            rest = _lines([[_as_text(problem), _as_text(algorithm), size, run]])
            parts += [f"{count},{value},{rest}" for count, value in zip(counts, values, strict=True)]
    return "".join(parts)


def curves_zip(study: Findings, most_runs: int | None = None) -> bytes:
    """The errors in IOHprofiler's own format: a JSON file and a table of improvements for each cell.

    Files are named by number, since a user's names need not make good file names.
    """
    buffer, problems, algorithms = io.BytesIO(), list(study.design.problems), list(study.design.algorithms)
    with zipfile.ZipFile(buffer, "w") as archive:
        for (problem, algorithm), curves in study.curves.items():
            number, size = problems.index(problem) + 1, flat_of(study.design.problems[problem]).encoding.size
            folder, table = f"algorithm_{algorithms.index(algorithm) + 1}", f"data/IOHprofiler_f{number}_DIM{size}.dat"
            blocks, runs = zip(
                *(_improvements(curves, run) for run in range(len(curves.error))[:most_runs]), strict=True
            )
            index = {
                "version": _FORMAT_VERSION,
                "suite": "jaxeda",
                "function_id": number,
                "function_name": problem,
                "maximization": False,
                "algorithm": {"name": algorithm, "info": f"jaxeda {jaxeda.__version__}"},
                "attributes": ["evaluations", "raw_y"],
                "scenarios": [{"dimension": size, "path": table, "runs": runs}],
            }
            for name, text in {f"IOHprofiler_f{number}.json": json.dumps(index), table: "".join(blocks)}.items():
                archive.writestr(zipfile.ZipInfo(f"{folder}/{name}"), text, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def _improvements(curves: Curves, run: int) -> tuple[str, dict[str, Any]]:
    """One run's block of a table, and its entry in the index. Readers know a run's start by its first evaluation."""
    error, spent = np.maximum(curves.error[run], 0), int(curves.spent[run])
    improved = error < np.append(np.inf, error[:-1])
    counts = np.ceil(np.minimum(curves.evaluations[improved], spent)).astype(int).tolist()
    rows = {1: math.inf} | dict(zip(counts, error[improved].tolist(), strict=True))
    final = min(float(error[-1]), sys.float_info.max)  # JSON has no infinity.
    lines = [f"{count} {value}\n" for count, value in (rows | {spent: float(error[-1])}).items()]
    return "evaluations raw_y\n" + "".join(lines), {
        "instance": 1,
        "evals": spent,
        "best": {"evals": max(rows), "y": final, "x": []},
    }


def _as_text(name: str) -> str:
    """A spreadsheet would run a name that starts like a formula."""
    return "'" + name if name.startswith(tuple("=+-@\t\r")) else name


def _lines(rows: Iterable[Sequence[Any]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer).writerows(rows)
    return buffer.getvalue()
