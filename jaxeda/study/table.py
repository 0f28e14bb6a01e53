"""Table 1, as plain text, Markdown and LaTeX."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxeda.runtime.display import printable
from jaxeda.study.plan import Plan
from jaxeda.study.statistics import SIGNIFICANCE, Cell

Cells = Mapping[tuple[str, str], Cell]
_SIGNS = {"better": "+", "worse": "-", "similar": "=", None: ""}
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
}


class Table(NamedTuple):
    """A column for each algorithm, and a group of rows for each problem and for the totals."""

    header: list[str]
    groups: list[list[list[str]]]
    notes: list[str]


def table_of(
    plan: Plan, cells: Cells, published: Cells, reference: str, ours: tuple[str, ...], tolerance: float
) -> Table:
    def beside(here: str, paper: str | None) -> str:
        return f"{here} ({paper})" if paper else here

    groups = []
    for problem in plan.problems:
        own = [_figures(cells[problem, algorithm]) for algorithm in plan.algorithms]
        paper = [_figures(published[problem, a]) if (problem, a) in published else [None] * 3 for a in plan.algorithms]
        rows = [
            [problem, "FR", *(beside(a[0], b[0]) for a, b in zip(own, paper, strict=True))],
            ["", "SR", *(beside(a[1], b[1]) for a, b in zip(own, paper, strict=True))],
            ["", "mean ± std", *(figures[2] for figures in own)],
        ]
        if any(figures[2] for figures in paper):
            rows.append(["", "(paper)", *(f"({figures[2]})" if figures[2] else "" for figures in paper)])
        groups.append(rows)

    totals = [["All", "mean FR"], ["", "mean SR"], ["", "+ / - / ="]]
    for algorithm in plan.algorithms:
        keys = [(problem, algorithm) for problem in plan.problems]
        in_paper = all(key in published for key in keys)
        here, there = (
            _totals([cells[key] for key in keys]),
            _totals([published[key] for key in keys]) if in_paper else [None] * 3,
        )
        for row, a, b in zip(totals, here, there, strict=True):
            row.append(beside(a, b))
        if algorithm == reference or algorithm in ours:
            totals[2][-1] = ""
    notes = [
        f"{plan.runs} run{'s' * (plan.runs > 1)} of {plan.max_evaluations:,} evaluations, seed {plan.seed}. "
        f"FR and SR are the percentages of runs that are feasible, and also within {tolerance:g} of the optimum. "
        "NA: not every run is feasible.",
    ]
    if len(plan.algorithms) > 1:
        notes.append(
            f"By Wilcoxon's rank-sum test at {SIGNIFICANCE}, {reference} is better [+], worse [-] or similar [=]. "
            f"Infeasible runs rank last, by violation. Errors count in whole steps of {tolerance:g}, "
            "so all successful runs tie."
        )
    if published:
        notes.append("In round brackets: Table 1 of Molina-Pérez et al. (2023), doi 10.13053/cys-27-1-4532.")
    if ours:
        notes.append("A column marked (ours) is not from the paper, and stays out of the tallies.")
    header = ["Problem", "", *(f"{name} (ours)" if name in ours else name for name in plan.algorithms)]
    return Table(header, [*groups, totals if any(totals[2][2:]) else totals[:2]], notes)


def _figures(cell: Cell) -> list[str]:
    mean = "NA" if cell.mean is None else f"{cell.mean:.3f} ± {cell.deviation:.3f}"
    if cell.mean is not None and (0 < abs(cell.mean) < 1e-2 or abs(cell.mean) >= 1e9):
        mean = f"{cell.mean:.3e} ± {cell.deviation:.1e}"
    return [
        f"{cell.feasible_rate:.4g}",
        f"{cell.success_rate:.4g}",
        f"{mean} [{_SIGNS[cell.mark]}]" if cell.mark else mean,
    ]


def _totals(cells: list[Cell]) -> list[str]:
    marks = [cell.mark for cell in cells]
    rates = np.mean([cell[:2] for cell in cells], axis=0)
    tally = " / ".join(str(marks.count(mark)) for mark in _SIGNS if mark) if any(marks) else ""
    return [*(f"{rate:.1f}" for rate in rates), tally]


def as_text(table: Table) -> str:
    groups = [[[printable(text) for text in row] for row in group] for group in [[table.header], *table.groups]]
    widths = [max(map(len, column)) for column in zip(*(row for group in groups for row in group), strict=True)]
    lines = []
    for group in groups:
        lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in group]
        lines.append("-" * (sum(widths) + 2 * len(widths) - 2))
    return "\n".join(lines + [printable(note) for note in table.notes])


def as_markdown(table: Table) -> str:
    def escaped(text: str) -> str:
        text = printable(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
        return re.sub(r"([\\`*_|$~]|\](?=[(\[])|^#)", r"\\\1", text)

    rows = [table.header, ["---"] * len(table.header), *(row for group in table.groups for row in group)]
    lines = ["| " + " | ".join(map(escaped, row)) + " |" for row in rows]
    return "\n\n".join(["\n".join(lines), *map(escaped, table.notes)]) + "\n"


def as_latex(table: Table) -> str:
    """A longtable with booktabs rules."""

    def escaped(text: str) -> str:
        return "".join(_LATEX.get(character, character) for character in printable(text))

    def line(row: list[str]) -> str:
        return " & ".join(map(escaped, row)) + r" \\"

    lines = [r"% Needs \usepackage{booktabs,longtable}", rf"\begin{{longtable}}{{ll{'r' * (len(table.header) - 2)}}}"]
    lines += [r"\toprule", line(table.header), r"\endhead"]
    for group in table.groups:
        lines += [r"\midrule", *map(line, group)]
    return "\n".join([*lines, r"\bottomrule", r"\end{longtable}", "", *map(escaped, table.notes)]) + "\n"
