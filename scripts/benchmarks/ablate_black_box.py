"""What each heuristic of the black-box method earns, on bbob-mixint in 10 variables, F7 to F16 and the designs.

A run's loss is the mean, over the logarithm of its calls, of the digits by which its error exceeds 1e-8, or 1e-4 on
the other problems. With no feasible point, the error counts as 1e4. The table has the rise in loss with each
heuristic off, over the runs in which that changed anything.
"""

import argparse
from typing import Any

import numpy as np
from black_box import as_a_black_box, mixint_box, mixint_problem
from harness import on_each_core, print_rises

import jaxeda
import problems_jax
from jaxeda.methods.branch_and_bound import TunedHybrid
from jaxeda.methods.derivative_free import Options

KINDS = ["CMA-ES", "CMA-ES on the reals", "kicks", "random starts"]
SWITCHES: dict[str, dict[str, Any]] = {
    **{kind: {} for kind in KINDS},
    "growing populations": {"growth": 1},
    "free generations": {"free_generations": 0},
    "injection": {"agreement_to_inject": 2},
}
MIXINT = [f"f{k}" for k in range(1, 25)]
OTHERS = [*(f"F{k}" for k in range(7, 17)), *problems_jax.DESIGNS]


def loss(name: str, seed: int, calls: int, off: list[str]) -> float:
    """On bbob-mixint, the seed is the instance too."""
    if name in MIXINT:
        problem, least = mixint_problem(int(name[1:]), 10, seed)
        box, enough = mixint_box(problem), 1e-8
    else:
        box = as_a_black_box(name)
        least, enough = box.best_known, min(1e-4, 1e-3 * abs(box.best_known))
    shares = tuple(share * (kind not in off) for kind, share in zip(KINDS, Options().shares, strict=True))
    options = Options(shares, **{field: value for name in off for field, value in SWITCHES[name].items()})
    hybrid = TunedHybrid(methods=(options,))
    history = jaxeda.solve(box, hybrid, seed=seed, max_evaluations=calls, target=least + enough).history
    errors = np.where(history.violation[0] == 0, history.objective[0] - least, np.inf)
    at_marks = [errors[history.evaluations[0] <= mark].min(initial=1e4) for mark in np.geomspace(calls / 8, calls, 7)]
    return float(np.log10(np.maximum(at_marks, enough) / enough).mean())


def rises(name: str, seed: int, calls: int, trials: list[str]) -> list[float]:
    """NaN for a trial that changed nothing."""
    with_all = loss(name, seed, calls, [])
    return [loss(name, seed, calls, trial.split("+")) - with_all or np.nan for trial in trials]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=MIXINT + OTHERS, help="f1 to f24 are those of bbob-mixint")
    parser.add_argument("--calls", type=int, default=4000, help="for each run")
    parser.add_argument("--seeds", nargs="+", type=int, default=[4, 5, 6])
    parser.add_argument("--off", nargs="+", default=list(SWITCHES), help="join names by + to switch off several")
    options = parser.parse_args()
    calls = [(name, seed, options.calls, options.off) for name in options.models for seed in options.seeds]
    print_rises(options.off, np.array(on_each_core(rises, calls)), [name for name, *_ in calls])
