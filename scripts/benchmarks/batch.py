"""Instances a second of a warm `solve_batch`, beside an earlier release and SCIP in a loop, on twelve families.

    python scripts/benchmarks/batch.py ../release

Each jaxeda is a new process with an empty cache, on one core. It solves the batch twice, and what the first solve takes
longer is its compiling. SCIP's rate is that of one core too.
To be right is to be feasible and within 1e-4 × max(1, |optimum|) of its answer.
"""

import argparse
import json
import os
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from models.families import ALSO_TUNED, FAMILIES, FRESH, TUNED, data


def family_problem(name: str) -> Any:
    import jax.numpy as jnp

    import jaxeda

    declared, *functions = FAMILIES[name]
    variables = {key: getattr(jaxeda, kind)(*rest) for key, (kind, *rest) in declared.items()}
    return jaxeda.Problem(variables, *(lambda v, p, function=function: function(jnp, v, p) for function in functions))


def by_jaxeda(name: str, count: int, patience: float) -> tuple[float, float, list[float]]:
    """The instances a second, the seconds of compiling, and the objectives."""
    import jaxeda

    problem, hybrid, ends = family_problem(name), jaxeda.Hybrid(patience=patience), [time.perf_counter()]
    for _ in range(2):
        batch = jaxeda.solve_batch(problem, data(count), algorithm=hybrid)
        ends.append(time.perf_counter())
    first, second = np.diff(ends)
    return count / second, first - second, np.where(batch.feasible, batch.objective, np.inf).tolist()


def by_scip(name: str, p: list[float]) -> tuple[float, float]:
    """The seconds and the objective."""
    import pyscipopt

    began, family, model = time.perf_counter(), FAMILIES[name], pyscipopt.Model()
    model.hideOutput()
    v = {
        key: [model.addVar(vtype="C" if kind == "Real" else "I", lb=low, ub=high) for _ in range(size)]
        for key, (kind, low, high, size) in family.variables.items()
    }
    cost = model.addVar(lb=None)
    for row in [family.objective(pyscipopt, v, p) - cost, *family.inequalities(pyscipopt, v, p)]:
        model.addCons(row <= 0)
    for row in family.equalities(pyscipopt, v, p):
        model.addCons(row == 0)
    model.setObjective(cost)
    model.setParams({"limits/gap": 1e-5, "limits/absgap": 1e-5, "limits/time": 10})
    model.optimize()
    return time.perf_counter() - began, model.getObjVal() if model.getNSols() else np.inf


def answers_of_scip(name: str, count: int, folder: Path | None) -> np.ndarray:
    from harness import on_each_core

    path = folder and folder / f"{name}-{count}.npy"
    if path and path.exists():
        return np.load(path)
    answers = np.transpose(on_each_core(by_scip, [(name, p) for p in data(count).tolist()]))
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, answers)
    return answers


def main() -> None:
    from harness import in_new_process

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--count", type=int, default=400)
    parser.add_argument("--count-of-the-release", type=int, default=400)
    parser.add_argument("--patience", type=float, default=1.0, help="ours; the release keeps its own")
    parser.add_argument("--answers", type=Path, help="a folder that keeps the slow answers of SCIP for the next run")
    options = parser.parse_args()

    def measured(source: Path, name: str, count: int, patience: float) -> tuple[float, float, list[float]]:
        words = [__file__, "--measure", str(source.resolve()), name, str(count), str(patience)]
        return json.loads(in_new_process(words).stdout)

    print("family        a second  release   ratio    SCIP   right  compiling  release   ratio")
    ratios = {}
    for name in options.families:
        seconds, best = answers_of_scip(name, options.count, options.answers)
        rate_before, compiling_before, _ = measured(options.release, name, options.count_of_the_release, 1.0)
        rate, compiling, found = measured(Path(__file__).parents[2], name, options.count, options.patience)
        ratios[name] = rate / rate_before, compiling / compiling_before
        right = np.mean(found <= best + 1e-4 * np.maximum(1, np.abs(best)))
        rates = f"{rate:10.1f}{rate_before:9.1f}{ratios[name][0]:8.1f}{1 / seconds.mean():8.1f}{right:8.1%}"
        print(f"{name:12}{rates}{compiling:11.1f}{compiling_before:9.1f}{ratios[name][1]:8.2f}", flush=True)
    for group, names in {"tuned": TUNED, "also tuned": ALSO_TUNED, "fresh": FRESH}.items():
        if own := [ratios[name] for name in names if name in ratios]:
            print(f"Geometric means of the ratios, {group}:", *np.exp(np.log(own).mean(axis=0)).round(2))


if __name__ == "__main__" and sys.argv[1:2] == ["--measure"]:
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    sys.path.insert(0, sys.argv[2])
    print(json.dumps(by_jaxeda(sys.argv[3], int(sys.argv[4]), float(sys.argv[5]))))
elif __name__ == "__main__":
    main()
