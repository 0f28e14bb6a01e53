"""The files of a study's report: runs.csv, the table twice, and three plots."""

import csv
import io
import json
from pathlib import Path

from jaxeda.storage import write_atomically
from jaxeda.study import charts, formats
from jaxeda.study.findings import Findings
from jaxeda.study.folder import REPORT_FILES
from jaxeda.study.study import Study
from jaxeda.study.table import table_of


def write_report(findings: Findings, folder: Path) -> None:
    table = table_of(findings)
    plots = [draw(findings).png() for draw in (charts.convergence, charts.success, charts.solved)]
    contents: list[str | bytes] = [_csv(Study(findings)), formats.as_markdown(table), formats.as_latex(table), *plots]
    for name, content in zip(REPORT_FILES, contents, strict=True):
        write_atomically(folder / name, content)


def _csv(study: Study) -> str:
    rows, buffer = study.rows(), io.StringIO()
    writer = csv.DictWriter(buffer, list(rows[0]))
    writer.writeheader()
    for row in rows:
        # A spreadsheet would run a name that starts like a formula.
        names = {key: "'" + row[key] for key in ("problem", "algorithm") if row[key].startswith(tuple("=+-@\t\r"))}
        writer.writerow(row | names | {"x": json.dumps(row["x"], default=str)})
    return buffer.getvalue()
