"""Plots of a result. They use no pyplot, so they work with no display and leave no global state."""

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxeda.errors import unknown
from jaxeda.model.outputs import element_names
from jaxeda.runtime.history import History, sampled

_MOST_PANELS = 8


class Plot(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def png(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()

    _repr_png_ = png


def literal(text: object) -> str:
    """`text` as matplotlib must be given it, so that dollar signs do not start a formula."""
    return str(text).replace("$", r"\$")


def quantiles(curves: Any, shares: list[float]) -> Any:
    """Quantiles over runs, with NaN (a gap in the line) where they are infinite."""
    below, above = (np.quantile(curves, shares, axis=0, method=method) for method in ("lower", "higher"))
    with np.errstate(invalid="ignore"):  # NumPy's own interpolation gives NaN when any neighbour is infinite.
        found = below + (np.multiply(shares, len(curves) - 1) % 1)[:, None] * (above - below)
    return np.where(np.isfinite(found), found, np.nan)


def convergence(history: History) -> Plot:
    figure = Plot(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    marks = np.unique(history.evaluations)
    marks = marks[np.unique(np.linspace(0, len(marks) - 1, 400).astype(int))]
    objective, violation = sampled(history, marks)
    any_feasible = (violation == 0).any()
    curves = np.where(violation == 0, objective, np.nan) if any_feasible else violation
    falling = not any_feasible or np.nansum(np.diff(curves, axis=1)) <= 0
    curves = np.where(np.isnan(curves), np.inf if falling else -np.inf, curves)  # Not yet feasible is the worst.
    least, low, median, high, most = quantiles(curves, [0, 0.25, 0.5, 0.75, 1])
    if len(curves) > 1:
        axes.fill_between(marks, least, most, step="post", alpha=0.15, color="C0", lw=0, label="all runs")
        axes.fill_between(marks, low, high, step="post", alpha=0.35, color="C0", lw=0, label="middle half")
    axes.step(marks, median, where="post", color="C0", label=f"median of {len(curves)}" if len(curves) > 1 else "best")
    restarts = history.evaluations[:, 1:][np.diff(history.restarts, axis=1) > 0]
    if len(restarts):
        axes.plot(
            restarts,
            np.full(len(restarts), 0.025),
            "|",
            color="C3",
            transform=axes.get_xaxis_transform(),
            label="restarts",
        )
    label = "best feasible objective" if any_feasible else "least violation"
    axes.set(xscale="log", xlabel="evaluations", ylabel=label)
    axes.legend()
    return figure


def histograms(history: History, variables: list[str] | None) -> Plot:
    generations, first = list(history.populations), next(iter(history.populations.values()))
    panels = {}
    for name in variables or first:
        if name not in first:
            raise unknown("variable", name, first)
        values = np.array([population[name] for population in history.populations.values()])
        for i, label in enumerate(element_names(name, values.shape[2:])[:_MOST_PANELS]):
            panels[label] = values.reshape(*values.shape[:2], -1)[..., i]
    shown = list(panels.items())[: None if variables else _MOST_PANELS]
    figure = Plot(figsize=(7, 0.8 + 1.5 * len(shown)), layout="constrained")
    column = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for axes, (label, values) in zip(column, shown, strict=True):
        if values.dtype == object:
            labels, codes = np.unique(np.vectorize(literal)(values), return_inverse=True)
            values = codes.reshape(values.shape)
            axes.set_yticks(range(len(labels)), labels)
        few = values.dtype.kind == "i" and np.ptp(values) < 40
        edges = np.arange(values.min() - 0.5, values.max() + 1) if few else np.histogram_bin_edges(values, 30)
        shares = np.array([np.histogram(members, edges)[0] / len(members) for members in values])
        mesh = axes.pcolormesh(np.arange(len(generations) + 1) - 0.5, edges, shares.T, cmap="Blues", vmin=0, vmax=1)
        axes.set_ylabel(literal(label))
    column[-1].set_xticks(range(len(generations)), map(str, generations), fontsize=8)
    column[-1].set_xlabel("generation")
    figure.colorbar(mesh, ax=column, label="share of the population", ticks=[0, 0.5, 1], format="%g")
    return figure
