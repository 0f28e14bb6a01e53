"""Progress: a bar on stderr or in a notebook's output, and a user's callback."""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxeda.model.settings import callers_precision_is_float32, precision
from jaxeda.runtime.runs import Runs


class Progress(NamedTuple):
    """What a callback is shown: the best point of all runs so far, their evaluations, and the search's time."""

    objective: float
    violation: float
    feasible: bool
    evaluations: int
    seconds: float


def reporter(callback: Callable[[Progress], bool | None], sign: float) -> Callable[[Runs], None]:
    """The callback runs in the caller's own precision."""
    began, callers = time.monotonic(), callers_precision_is_float32()

    def report(runs: Runs) -> None:
        best = runs.state.best
        at = np.lexsort((best.objective, best.violation))[0]
        figures = float(sign * best.objective[at]), float(best.violation[at]), bool(best.violation[at] == 0)
        with precision(x64=not callers):
            ends = callback(Progress(*figures, int(runs.state.evaluations.sum()), time.monotonic() - began))
        if ends:
            runs.stopped = "interrupted"

    return report


def progress_bar(wanted: bool | None, **options: Any) -> Any:
    """A tqdm bar. None shows it in a terminal or a notebook, and only if the work takes a while."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without widgets tqdm warns, and then draws a text bar, which is fine.
        from tqdm.auto import tqdm
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if wanted is None:
        return tqdm(disable=not watched, delay=1, leave=False, **options)
    return tqdm(disable=not wanted, **options)


def show(bar: Any, runs: Runs, sign: float | None) -> None:
    """Count the evaluations so far and, given the objective's `sign`, show the best."""
    if bar.disable:
        return
    state = runs.state
    feasible = np.asarray((state.best.violation == 0) & (state.generation > 0))
    if sign is not None:
        best = f"best {sign * state.best.objective[feasible].min():.8g}" if feasible.any() else "none feasible yet"
        bar.set_postfix_str(best, refresh=False)
    bar.update(int(state.evaluations.sum()) - bar.n)
