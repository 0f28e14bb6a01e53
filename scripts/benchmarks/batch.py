"""Instances a second of a warm `solve_batch`, beside an earlier release and SCIP in a loop, on six families.

    python scripts/benchmarks/batch.py ../release

Each jaxeda is a new process with all the cores. The release is timed on the first instances only. SCIP solves them
all, and its rate is that of one core. To be right is to be feasible and within 1e-4 × max(1, |optimum|) of its answer.
"""

import argparse
import json
import os
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from models.families import FAMILIES, data


def family_problem(name: str) -> Any:
    import jax.numpy as jnp

    import jaxeda

    declared, *functions = FAMILIES[name]
    variables = {key: getattr(jaxeda, kind)(*rest) for key, (kind, *rest) in declared.items()}
    return jaxeda.Problem(variables, *(lambda v, p, function=function: function(jnp, v, p) for function in functions))


def by_jaxeda(name: str, count: int, patience: float) -> tuple[float, list[float]]:
    import jaxeda

    problem, hybrid = family_problem(name), jaxeda.Hybrid(patience=patience)
    jaxeda.solve_batch(problem, data(count), algorithm=hybrid, time_limit=0)
    began = time.perf_counter()
    batch = jaxeda.solve_batch(problem, data(count), algorithm=hybrid)
    return count / (time.perf_counter() - began), np.where(batch.feasible, batch.objective, np.inf).tolist()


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
    return time.perf_counter() - began, model.getObjVal()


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
    parser.add_argument("--count-of-the-release", type=int, default=64)
    parser.add_argument("--patience", type=float, nargs="+", default=[1.0], help="ours; the release keeps its own")
    parser.add_argument("--answers", type=Path, help="a folder that keeps the slow answers of SCIP for the next run")
    options = parser.parse_args()
    os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(len(os.sched_getaffinity(0))))

    def measured(source: Path, name: str, count: int, patience: list[float]) -> list[tuple[float, list[float]]]:
        words = [__file__, "--measure", str(source.resolve()), name, str(count), *map(str, patience)]
        return json.loads(in_new_process(words).stdout)

    print("family      patience  a second  release   ratio    SCIP   right")
    ratios = []
    for name in options.families:
        seconds, best = answers_of_scip(name, options.count, options.answers)
        before = measured(options.release, name, options.count_of_the_release, [1.0])[0][0]
        ours = measured(Path(__file__).parents[2], name, options.count, options.patience)
        ratios.append([rate / before for rate, _ in ours])
        for patience, (rate, found) in zip(options.patience, ours, strict=True):
            right = np.mean(found - best <= 1e-4 * np.maximum(1, np.abs(best)))
            figures = f"{rate:10.1f}{before:9.1f}{rate / before:8.1f}{1 / seconds.mean():8.1f}{right:8.1%}"
            print(f"{name:12}{patience:8}{figures}", flush=True)
    print("Geometric mean of the ratios:", *np.exp(np.log(ratios).mean(axis=0)).round(1))


if __name__ == "__main__" and sys.argv[1:2] == ["--measure"]:
    sys.path.insert(0, sys.argv[2])
    print(json.dumps([by_jaxeda(sys.argv[3], int(sys.argv[4]), float(patience)) for patience in sys.argv[5:]]))
elif __name__ == "__main__":
    main()
