"""What each heuristic of the master problems earns, on .nl files of over 100 variables that have an index.csv.

A solve gets a fixed amount of counted work, so the clock decides nothing. Its loss is the mean, over that work, of the
digits by which its gap exceeds 1e-4: from 0 to 4, and 5 with no feasible point. The table has the rise in loss with
each heuristic off, over the models that used it.
"""

import argparse
import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from peers import best_known, on_each_core, print_rises

import jaxeda
from jaxeda.mip import tuning
from jaxeda.mip.neighbourhoods import KINDS
from jaxeda.mip.state import HEURISTICS, SearchState
from jaxeda.mip.subproblems import Subproblems
from jaxeda.mip.worker import Worker

Switch = tuple[Any, str, Callable[[Any], Any]]  # An owner, an attribute, and from its value to the one with it off.


def _never(name: str) -> Switch:
    def without(chosen: Any) -> Any:
        return lambda self, names: chosen(self, tuple(other for other in names if other != name) or names)

    return Worker, "_choose", without


def _to(owner: Any, name: str, value: Any) -> Switch:
    return owner, name, lambda _: value


SWITCHES: dict[str, Switch] = {
    **{name: _never(name) for name in (*HEURISTICS, *KINDS)},
    "an opening dive": _to(Worker, "dive_from_root", lambda self: None),
    "avoiding the tried": _to(Subproblems, "_add_no_good_cuts", lambda *_: None),
    "a start in the middle": _to(
        Subproblems, "middle", lambda self: self.perturbed(self._presolved.box.lower.clip(0, 1), 1)
    ),
    "growing neighbourhoods": _to(tuning, "GROWTH", 1),
    "varied penalties": _to(tuning, "PENALTIES", (100.0,) * len(tuning.PENALTIES)),
    "polishing several points": _to(tuning, "POINTS_POLISHED", 1),
    "cutting the root": _to(tuning, "MOST_CUTTING_ROUNDS", 0),
}


def loss(problem: jaxeda.Problem, best: float, work: float, seed: int, off: list[str]) -> tuple[float, set[str]]:
    """With the names of the moves and kinds that were chosen."""
    found, used, done = [], set(), []
    take, chosen = Worker._take, Worker._choose

    def taken(self: Worker, *result: Any) -> None:
        take(self, *result)
        gap = (self.best.objective - best) / max(1, abs(best))
        digits = 5 if self.best.violation else np.log10(np.clip(gap, 1e-4, 1)) + 4
        found.append((sum(done[-1:]) + 2 * self.effort.work, digits))

    def choose(self: Worker, names: tuple[str, ...]) -> str:
        used.add(name := chosen(self, names))
        return name

    def is_spent(self: SearchState, *_: Any) -> bool:
        done.append(self.work)
        return self.work >= work

    switches = [
        _to(Worker, "_take", taken),
        _to(Worker, "_choose", choose),
        _to(SearchState, "has_given_up", is_spent),
    ]
    with contextlib.ExitStack() as stack:
        for owner, name, changed in switches + [SWITCHES[name] for name in off]:
            stack.enter_context(mock.patch.object(owner, name, changed(getattr(owner, name))))
        target = (best + 1e-4 * max(1, abs(best))) * (-1 if problem.maximize else 1)
        jaxeda.solve(problem, seed=seed, target=target, progress=False)
    marks = np.linspace(0.2 * work, work, 9)
    return float(np.mean([min([5] + [digits for at, digits in found if at <= mark]) for mark in marks])), used


def rises(path: Path, seed: int, work: float, trials: list[str]) -> list[float]:
    """NaN for a trial that changed nothing."""
    problem = jaxeda.read_nl(path)
    best = best_known(path.parent)[path.stem] * (-1 if problem.maximize else 1)
    (with_all, used), row = loss(problem, best, work, seed, []), []
    for off in (trial.split("+") for trial in trials):
        matters = any(name not in HEURISTICS + KINDS or name in used for name in off)
        row.append((loss(problem, best, work, seed, off)[0] - with_all or np.nan) if matters else np.nan)
    print(f"{path.stem}: a loss of {with_all:.2f}", np.round(row, 2).tolist(), flush=True)
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--work", type=float, default=6, help="for each solve; a unit is about a second")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--off", nargs="+", default=list(SWITCHES), help="join names by + to switch off several")
    options = parser.parse_args()
    calls = [(path, seed, options.work, options.off) for seed in options.seeds for path in options.files]
    print_rises(options.off, np.array(on_each_core(rises, calls)), [path.stem for path, *_ in calls])
