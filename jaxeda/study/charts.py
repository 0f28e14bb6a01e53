"""The plots of a study's report.

Logarithms are drawn on linear axes with fixed ticks, since Matplotlib takes seconds to lay out many log axes.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import ScaledTranslation

from jaxeda.model.variables import Floats
from jaxeda.results.plots import Plot, literal
from jaxeda.study.findings import Findings

_COLOURS = [f"C{i}" for i in range(10) if i != 7]  # Without the grey.
_MARKERS = "osD^vP*X"
_MOST_IN_COLOUR = 7  # In a panel. More could not be told apart.
_LONGEST_LABEL = 40
_THRESHOLD: dict[str, Any] = {"color": "0.3", "ls": "--", "lw": 0.8}
_OTHERS: dict[str, Any] = {"color": "0.75", "lw": 0.6, "zorder": 1}


def convergence(study: Findings) -> Plot:
    """For each problem, the median error against evaluations, with the middle half of the runs around it."""
    keys = {
        "middle half of the runs": Patch(color=_COLOURS[0], alpha=0.2, lw=0),
        "success": Line2D([], [], **_THRESHOLD),
        "median run not yet feasible": Patch(color="0.9"),
    }
    return _panels(study, _errors, keys, "evaluations", "error")


def running_times(study: Findings) -> Plot:
    """For each problem, the expected running time to each target. A line ends at the last target that a run reached."""
    return _panels(study, _expected_running_times, {}, "target error", "expected running time, in evaluations")


def targets_reached(study: Findings) -> Plot:
    count = len(next(iter(study.curves.values())).targets)
    return _shares(study, study.targets_reached, "targets reached, %", f"Of {count} targets for each run and problem")


def solved(study: Findings) -> Plot:
    def share(name: str) -> Floats:
        each = [study.curves[problem, name].error <= tolerance for problem, tolerance in study.tolerances.items()]
        return np.mean(each, axis=(0, 1))

    title = f"Of {study.design.runs * len(study.design.problems):,} runs, over all problems"
    return _shares(study, {name: share(name) for name in study.design.algorithms}, "runs solved, %", title)


def _panels(
    study: Findings, draw: Callable[[Any, Findings, str, list[str]], None], keys: dict[str, Any], x: str, y: str
) -> Plot:
    """A panel for each problem, under one legend that also has these `keys`."""
    problems, coloured = study.design.problems, _in_colour(study)
    legend = [(_label(study, name), Line2D([], [], **_style(i, 1, 1))) for i, name in enumerate(coloured)]
    if others := len(study.design.algorithms) - len(coloured):
        legend.append((f"{others} that reach fewer targets", Line2D([], [], **_OTHERS)))
    labels, handles = zip(*legend, *keys.items(), strict=True)
    columns = min(len(problems), 4)
    rows, width = math.ceil(len(problems) / columns), max(2.8 * columns, 8.5)
    legend_columns = max(int(width / (0.8 + 0.085 * max(map(len, labels)))), 1)
    above = 0.5 + 0.25 * math.ceil(len(labels) / legend_columns)
    height = max(2.4 * rows, 3.5) + 0.65 + above
    figure = Plot(figsize=(width, height))
    figure.subplots_adjust(
        left=0.95 / width, right=0.97, bottom=0.65 / height, top=1 - above / height, hspace=0.38, wspace=0.3
    )
    for i, problem in enumerate(problems):
        axes = figure.add_subplot(rows, columns, i + 1)
        draw(axes, study, problem, coloured)
        axes.set_title(_shortened(problem), y=1, fontsize=10)
    figure.legend(handles, [f" {label}" for label in labels], loc="upper center", ncols=legend_columns, frameon=False)
    figure.supxlabel(x, fontsize=10)
    figure.supylabel(y, x=0.1 / width, fontsize=10)
    return figure


def _in_colour(study: Findings) -> list[str]:
    """The reference and the algorithms that reach most targets, in the study's own order."""
    names, reference = list(study.design.algorithms), study.comparison.reference
    best = sorted(names, key=lambda name: (name != reference, -study.targets_reached[name][-1]))[:_MOST_IN_COLOUR]
    return [name for name in names if name in best]


def _errors(axes: Any, study: Findings, problem: str, coloured: list[str]) -> None:
    """While its median run is infeasible, an algorithm in colour has a line of its own in a grey band at the top."""
    success, x = math.log10(study.tolerances[problem]), np.log10(study.design.marks)
    floor, count = study.tolerances[problem] / 100, len(coloured)
    logs = {
        name: np.log10(np.maximum(study.curves[problem, name].quantiles(), floor)) for name in study.design.algorithms
    }
    medians = np.array([median for _, median, _ in logs.values()])
    bottom, top = success - 2, float(np.max(medians, initial=success + 1, where=np.isfinite(medians)))
    gap, first = 0.025 * (top - bottom), _first_mark(study)
    for name, (low, median, high) in logs.items():
        if name not in coloured:
            axes.plot(x, median, **_OTHERS)
            continue
        i, known = coloured.index(name), np.isfinite(median)
        style = _style(i, count, len(x) - first)
        axes.plot(x[first:], median[first:], transform=_set_apart(axes, i, count), **style)
        axes.fill_between(x, np.minimum(low, top), np.minimum(high, top), known, color=style["color"], alpha=0.2, lw=0)
        if not known[first]:
            axes.plot([x[first], x[~known][-1]], [top + gap * (i + 2)] * 2, color=style["color"], lw=2)
    ceiling = top + (count + 2) * gap
    axes.axhspan(top + gap, ceiling, color="0.9", lw=0, zorder=0)
    axes.axhline(success, **_THRESHOLD)
    _decades(axes.xaxis, *_span_of_evaluations(study))
    _decades(axes.yaxis, bottom - 2 * gap, top)
    axes.set_ylim(top=ceiling)


def _expected_running_times(axes: Any, study: Findings, problem: str, coloured: list[str]) -> None:
    for name in study.design.algorithms:
        curves = study.curves[problem, name]
        x, y = np.log10(curves.targets), np.log10(curves.expected_running_times)
        if name in coloured:
            i, count = coloured.index(name), len(coloured)
            axes.plot(x, y, transform=_set_apart(axes, i, count), **_style(i, count, len(x)))
        else:
            axes.plot(x, y, **_OTHERS)
    _decades(axes.xaxis, x[-1] - 0.2, x[0] + 0.2)
    axes.invert_xaxis()
    _decades(
        axes.yaxis, _span_of_evaluations(study)[0] - 0.2, math.log10(2 * study.design.runs * study.design.marks[-1])
    )


def _shares(study: Findings, shares: dict[str, Floats], meaning: str, title: str) -> Plot:
    """Shares against evaluations. As in COCO, each line leads to its name, and the names are in order of rank."""
    coloured, first, (left, right) = _in_colour(study), _first_mark(study), _span_of_evaluations(study)
    ranked, x = sorted(shares, key=lambda name: -shares[name][-1]), np.log10(study.design.marks[first:])
    labels = [_label(study, name) for name in ranked]
    width, height = 7.2 + 0.1 * max(map(len, labels)), max(4.4, 1 + 0.18 * len(ranked))
    figure = Plot(figsize=(width, height))
    figure.subplots_adjust(left=0.75 / width, right=6.3 / width, bottom=0.55 / height, top=1 - 0.4 / height)
    axes, beside = figure.subplots(), right + 0.1 * (right - left)
    for name, label, y in zip(ranked, labels, np.linspace(100, 0, max(len(ranked), 2)), strict=False):
        style = _style(coloured.index(name), len(coloured), len(x)) if name in coloured else _OTHERS
        axes.plot(x, 100 * shares[name][first:], **style)
        axes.plot([right, beside], [100 * shares[name][-1], y], color=style["color"], lw=0.7, clip_on=False)
        axes.text(beside, y, f" {label}", va="center", color=style["color"] if name in coloured else "0.3")
    _decades(axes.xaxis, left, right)
    axes.set(ylim=(-3, 103), xlabel="evaluations", ylabel=meaning)
    axes.set_title(title, y=1)
    return figure


def _first_mark(study: Findings) -> int:
    """The position of the first mark at which any run has a feasible point."""
    known = np.any([np.isfinite(curves.error).any(axis=0) for curves in study.curves.values()], axis=0)
    return int(np.argmax(known))


def _span_of_evaluations(study: Findings) -> tuple[float, float]:
    first, last = np.log10(study.design.marks[[_first_mark(study), -1]])
    return min(first, last - 1), last


def _decades(axis: Any, low: float, high: float) -> None:
    """Set the limits of an axis of logarithms, and label a few of its powers of ten."""
    ticks = np.arange(math.ceil(low), math.floor(high) + 1, math.ceil((high - low) / 5))
    axis.set_ticks(ticks, ["10" + str(tick).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")) for tick in ticks])
    axis.axes.set(**{f"{axis.axis_name}lim": (low, high)})


def _set_apart(axes: Any, index: int, count: int) -> Any:
    """A transform that moves each line a line's width from the last, so that none hides another."""
    inches = 1.3 * ((count - 1) / 2 - index) / 72
    return axes.transData + ScaledTranslation(0, inches, axes.figure.dpi_scale_trans)


def _style(index: int, count: int, samples: int) -> dict[str, Any]:
    """Each line has its markers in places of its own."""
    every = max(samples // 4, 1)
    return {
        "color": _COLOURS[index],
        "lw": 1.3,
        "marker": _MARKERS[index],
        "markersize": 4.5,
        "markeredgecolor": "white",
        "markeredgewidth": 0.4,
        "markevery": (every * (2 * index + 1) // (2 * count), every),
    }


def _label(study: Findings, algorithm: str) -> str:
    return _shortened(study.label(algorithm))


def _shortened(name: str) -> str:
    """A long name loses its middle, since settings often differ only at the end."""
    half = _LONGEST_LABEL // 2
    return literal(name if len(name) <= _LONGEST_LABEL else f"{name[: half - 1]}…{name[-half:]}")


def success(study: Findings) -> Plot:
    problems, algorithms = list(study.design.problems), list(study.design.algorithms)
    rates = np.array(
        [[study.cells[problem, algorithm].success_rate for problem in problems] for algorithm in algorithms]
    )
    labels, problems = [_label(study, name) for name in algorithms], list(map(_shortened, problems))
    left, bottom = 0.3 + 0.09 * max(map(len, labels)), 0.35 + 0.08 * max(map(len, problems))
    width, height = (
        left + max(0.5 * len(problems), 2.5) + 0.2,
        bottom + max(0.25 * len(algorithms), min(0.45 * len(algorithms), 3)) + 0.45,
    )
    figure = Plot(figsize=(width, height))
    figure.subplots_adjust(left=left / width, right=1 - 0.2 / width, bottom=bottom / height, top=1 - 0.45 / height)
    axes = figure.subplots()
    axes.imshow(rates, cmap="Blues", vmin=0, vmax=115, aspect="auto", interpolation="nearest")
    for (row, column), rate in np.ndenumerate(rates):
        axes.text(column, row, f"{rate:.0f}", ha="center", va="center", color="white" if rate > 60 else "black")
    axes.set_xticks(range(len(problems)), problems, rotation=90 if max(map(len, problems)) > 4 else 0)
    axes.set_yticks(range(len(algorithms)), labels)
    axes.set_title(f"Successful runs of {study.design.runs}, %", y=1)
    return figure
