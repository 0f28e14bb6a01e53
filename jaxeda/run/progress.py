"""Progress: a bar on stderr or in a notebook's output, and a user's callback."""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxeda.core.scopes import callers_precision_is_float32, precision
from jaxeda.run.runs import Runs


class Progress(NamedTuple):
    """What a callback is shown: the best point of all runs so far, their evaluations, and the search's time."""

    objective: float
    violation: float
    feasible: bool
    evaluations: int
    seconds: float


def reporter(callback: Callable[[Progress], bool | None], sign: float) -> Callable[[Runs], None]:
    """The callback runs in the caller's own precision."""
    began, callers = time.perf_counter(), callers_precision_is_float32()

    def report(runs: Runs) -> None:
        violation, objective = runs.best
        figures = sign * objective, violation, violation == 0
        with precision(x64=not callers):
            ends = callback(Progress(*figures, int(runs.state.evaluations.sum()), time.perf_counter() - began))
        if ends:
            runs.stopped = "interrupted"

    return report


def is_watched() -> bool:
    """Whether a bar would go to a terminal or a notebook, and not into a log."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def progress_bar(wanted: bool | None, **options: Any) -> Any:
    """A tqdm bar. None shows it in a terminal or a notebook, and only if the work takes a while."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without widgets tqdm warns, and then draws a text bar, which is fine.
        from tqdm.auto import tqdm
    if wanted is None:
        return tqdm(disable=not is_watched(), delay=1, leave=False, **options)
    return tqdm(disable=not wanted, **options)


def show(bar: Any, runs: Runs, sign: float | None) -> None:
    """Count the evaluations so far and, given the objective's `sign`, show the best."""
    if bar.disable:
        return
    if sign is not None:
        violation, objective = runs.best
        bar.set_postfix_str("none feasible yet" if violation else f"best {sign * objective:.8g}", refresh=False)
    bar.update(int(runs.state.evaluations.sum()) - bar.n)
