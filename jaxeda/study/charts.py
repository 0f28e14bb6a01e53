"""The three plots of a study's report."""

import math
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import ScaledTranslation

from jaxeda.model.variables import Floats
from jaxeda.runtime.plots import Plot, literal, quantiles
from jaxeda.study.findings import Findings
from jaxeda.study.outcome import marks

_MARKERS = "osD^vP*X"
_THRESHOLD: dict[str, Any] = {"color": "0.3", "ls": "--", "lw": 0.8}


def _set_apart(axes: Any, index: int, count: int) -> Any:
    """A transform that moves each line a line's width from the last, so that none hides another."""
    inches = min(1.5, 10 / count) * ((count - 1) / 2 - index) / 72
    return axes.transData + ScaledTranslation(inches, inches, axes.figure.dpi_scale_trans)


def _style(index: int, count: int, samples: int) -> dict[str, Any]:
    """Each line has its markers in places of its own."""
    every = max(samples // 4, 1)
    return {
        "color": f"C{index % 10}",
        "lw": 1.3,
        "marker": _MARKERS[index % len(_MARKERS)],
        "markersize": 4.5,
        "markeredgecolor": "white",
        "markeredgewidth": 0.4,
        "markevery": (every * (2 * index + 1) // (2 * count), every),
    }


def _errors(study: Findings, problem: str, algorithm: str) -> Floats:
    """How far each run's best feasible point falls short at each mark; infinite before it has one."""
    sign = -1 if study.plan.problems[problem].maximize else 1
    error = sign * (study.outcomes[problem, algorithm].curve - study.targets[problem])
    return np.where(np.isnan(error), np.inf, error)


def convergence(study: Findings) -> Plot:
    """The error is drawn as its logarithm on a linear axis, with fixed ticks: log axes take seconds to lay out."""
    plan = study.plan
    columns, legend_rows = min(len(plan.problems), 4), math.ceil((len(plan.algorithms) + 2) / 4)
    rows, above = math.ceil(len(plan.problems) / columns), 0.5 + 0.25 * legend_rows
    width, height = max(2.8 * columns, 8.5), max(2.3 * rows, 3.5) + 0.65 + above
    figure = Plot(figsize=(width, height))
    figure.subplots_adjust(
        left=0.9 / width, right=0.96, bottom=0.65 / height, top=1 - above / height, hspace=0.3, wspace=0.3
    )
    for i, problem in enumerate(plan.problems):
        axes = figure.add_subplot(rows, columns, i + 1)
        lines = _median_errors(axes, study, problem)
        axes.set_xlim(0, plan.max_evaluations)
        axes.set_xticks(
            [0, plan.max_evaluations / 2, plan.max_evaluations] if i + columns >= len(plan.problems) else []
        )
        axes.set_title(literal(problem), y=1, fontsize=10)
    handles = [*lines, Line2D([], [], **_THRESHOLD), Patch(color="0.9")]
    labels = [
        *(f" {literal(study.label(name))}" for name in plan.algorithms),
        " success",
        " median run not yet feasible",
    ]
    figure.legend(handles, labels, loc="upper center", ncols=4, frameon=False)
    figure.supxlabel("evaluations", fontsize=10)
    figure.supylabel("log10 of the median error", x=0.1 / width, fontsize=10)
    return figure


def _median_errors(axes: Any, study: Findings, problem: str) -> list[Line2D]:
    """One panel. While its median run is infeasible, an algorithm has a lane of its own in a grey band at the top."""
    tolerance, evaluations, count = (
        study.comparison.tolerance,
        marks(study.plan.max_evaluations),
        len(study.plan.algorithms),
    )
    medians = np.array([quantiles(_errors(study, problem, name), [0.5])[0] for name in study.plan.algorithms])
    logs, success = np.log10(np.maximum(medians, tolerance / 100)), math.log10(tolerance)
    bottom, top = success - 2, float(np.max(logs, initial=success + 1, where=~np.isnan(logs)))
    gap, lines = 0.035 * (top - bottom), []
    for i, curve in enumerate(logs):
        style = _style(i, count, len(curve))
        lines += axes.plot(evaluations, curve, transform=_set_apart(axes, i, count), **style)
        if waiting := int(np.isnan(curve).sum()):
            axes.plot([0, evaluations[waiting - 1]], [top + gap * (i + 2)] * 2, color=style["color"], lw=2)
    ceiling = top + 2 * gap
    if np.isnan(logs).any():
        ceiling += count * gap
        axes.axhspan(top + gap, ceiling, color="0.9", lw=0, zorder=0)
    axes.axhline(success, **_THRESHOLD)
    axes.set_ylim(bottom - 2 * gap, ceiling)
    axes.set_yticks(np.arange(math.ceil(bottom), top, 2 * math.ceil((top - bottom) / 10)))
    return lines


def solved(study: Findings) -> Plot:
    """The share of all runs on all problems that have succeeded, against evaluations."""
    plan, evaluations = study.plan, marks(study.plan.max_evaluations)
    figure = Plot(figsize=(8, 4.4))
    figure.subplots_adjust(left=0.09, right=0.76, bottom=0.12, top=0.92)
    axes = figure.subplots()
    for i, algorithm in enumerate(plan.algorithms):
        errors = np.concatenate([_errors(study, problem, algorithm) for problem in plan.problems])
        shares = 100 * np.mean(errors <= study.comparison.tolerance, axis=0)
        axes.plot(evaluations, shares, **_style(i, len(plan.algorithms), len(shares)))
    labels = [f" {literal(study.label(name))}" for name in plan.algorithms]
    axes.legend(axes.lines, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    axes.set(xlim=(0, plan.max_evaluations), ylim=(-3, 103), xlabel="evaluations", ylabel="runs solved, %")
    axes.set_title(f"Of {plan.runs * len(plan.problems):,} runs, over all problems", y=1)
    return figure


def success(study: Findings) -> Plot:
    problems, algorithms = list(study.plan.problems), list(study.plan.algorithms)
    rates = np.array(
        [[study.cells[problem, algorithm].success_rate for problem in problems] for algorithm in algorithms]
    )
    labels = [literal(study.label(name)) for name in algorithms]
    left, bottom = 0.3 + 0.09 * max(map(len, labels)), 0.35 + 0.08 * max(map(len, problems))
    width, height = left + max(0.5 * len(problems), 2.5) + 0.2, bottom + 0.45 * len(algorithms) + 0.45
    figure = Plot(figsize=(width, height))
    figure.subplots_adjust(left=left / width, right=1 - 0.2 / width, bottom=bottom / height, top=1 - 0.45 / height)
    axes = figure.subplots()
    axes.imshow(rates, cmap="Blues", vmin=0, vmax=115, aspect="auto", interpolation="nearest")
    for (row, column), rate in np.ndenumerate(rates):
        axes.text(column, row, f"{rate:.0f}", ha="center", va="center", color="white" if rate > 60 else "black")
    axes.set_xticks(range(len(problems)), map(literal, problems), rotation=90 if max(map(len, problems)) > 4 else 0)
    axes.set_yticks(range(len(algorithms)), labels)
    axes.set_title(f"Successful runs of {study.plan.runs}, %", y=1)
    return figure
