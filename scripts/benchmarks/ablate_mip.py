"""What each heuristic of the master problems earns, on .nl files of over 100 variables that have an index.csv.

A solve gets a fixed amount of counted work, so the clock decides nothing. Its loss is the mean, over its rounds, of the
digits by which its gap exceeds 1e-4: from 0 to 4, and 5 with no feasible point. The table has the rise in loss with
each heuristic off, over the solves that it changed.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from harness import best_known, on_each_core, print_rises

import jaxeda
from jaxeda.methods.branch_and_bound import TunedHybrid
from jaxeda.methods.mip import Options
from jaxeda.methods.mip.neighbourhoods import KINDS
from jaxeda.methods.mip.state import HEURISTICS

SWITCHES: dict[str, dict[str, Any]] = {
    **{name: {} for name in (*HEURISTICS, *KINDS)},
    "an opening dive": {"opening_dive": False},
    "avoiding the tried": {"no_good_cuts": False},
    "a start in the middle": {"starts_in_the_middle": False},
    "growing neighbourhoods": {"growth": 1},
    "varied penalties": {"penalties": (100.0,) * len(Options().penalties)},
    "polishing several points": {"points_polished": 1},
    "cutting the root": {"cutting_rounds": 0},
}


def loss(problem: jaxeda.Problem, best: float, work: float, seed: int, off: list[str], rounds: int = 0) -> np.ndarray:
    """After each round, or after each of as many `rounds` as another solve made."""
    options = Options(
        tuple(off), work=work, **{field: value for name in off for field, value in SWITCHES[name].items()}
    )
    sign, unit = -1 if problem.maximize else 1, max(1, abs(best))
    hybrid, target = TunedHybrid(methods=(options,)), best + sign * 1e-4 * unit
    history = jaxeda.solve(problem, hybrid, seed=seed, target=target, progress=False).history
    gaps = sign * (history.objective[0, 1:] - best) / unit
    digits = np.where(history.violation[0, 1:] > 0, 5, np.log10(np.clip(gaps, 1e-4, 1)) + 4)
    return digits[np.minimum(np.arange(rounds or len(digits)), len(digits) - 1)]


def rises(path: Path, seed: int, work: float, trials: list[str]) -> list[float]:
    """NaN for a trial that changed nothing."""
    problem, best = jaxeda.read_nl(path), best_known(path.parent)[path.stem]
    with_all = loss(problem, best, work, seed, [])
    without = (loss(problem, best, work, seed, trial.split("+"), len(with_all)) for trial in trials)
    row = [np.mean(digits - with_all) or np.nan for digits in without]
    print(f"{path.stem}: a loss of {with_all.mean():.2f}", np.round(row, 2).tolist(), flush=True)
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
