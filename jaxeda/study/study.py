"""`Study`, which `run_study` returns."""

from typing import Any

from jaxeda.study import formats
from jaxeda.study.findings import Findings
from jaxeda.study.table import table_of


class Study:
    """What `run_study` returns. It prints as a table.

    Attributes:
        cells: By (problem, algorithm): `feasible_rate` and `success_rate` in per cent, the objective's `mean` and
            `deviation` (None unless every run is feasible), and `mark`, which says whether the reference algorithm is
            "better", "worse" or "similar".
    """

    def __init__(self, findings: Findings) -> None:
        self._findings, self.cells = findings, findings.cells

    def rows(self) -> list[dict[str, Any]]:
        """One dict for each run, with the columns of runs.csv. `x` lists the values in the order of the variables."""
        rows = []
        for (name, algorithm), runs in self._findings.outcomes.items():
            named = self._findings.plan.problems[name].decode(runs.x)
            for run in range(len(runs.x)):
                rows.append(
                    {
                        "problem": name,
                        "algorithm": algorithm,
                        "run": run,
                        "objective": float(runs.objective[run]),
                        "violation": float(runs.violation[run]),
                        "feasible": bool(runs.violation[run] == 0),
                        "success": bool(self._findings.scored[name, algorithm].success[run]),
                        "evaluations": int(runs.evaluations[run]),
                        "x": [value for values in named.values() for value in values[run : run + 1].ravel().tolist()],
                    }
                )
        return rows

    def __repr__(self) -> str:
        return formats.as_text(table_of(self._findings))

    def _repr_markdown_(self) -> str:
        return formats.as_markdown(table_of(self._findings))
