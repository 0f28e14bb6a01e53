"""Instances a second of a warm `solve_batch`, beside an earlier release and SCIP in a loop, on three families.

    python scripts/benchmark_batch.py ../release

Each jaxeda is a new process with a JAX device for each core. The release and SCIP are timed on the first instances
only, but enumeration gives the optimum of them all. To agree is to be feasible and within
1e-4 × max(1, |optimum|).
"""

import argparse
import itertools
import json
import os
import sys
import time
from pathlib import Path

import numpy as np

COUNT, COUNT_OF_THE_RELEASE = 1000, 48
FAMILIES = {
    # Five plants, each with a cost to open.
    "convex": (
        {"x": ("Real", 0, 4, 5), "z": ("Integer", 0, 1, 5)},
        lambda v, p: sum(p[i] * v["x"][i] ** 2 + 3 * p[5 + i] * v["z"][i] for i in range(5)),
        lambda v, p: [4 * p[10] + 2 - sum(v["x"][i] for i in range(5)), *(v["x"][i] - 4 * v["z"][i] for i in range(5))],
    ),
    # Tanks of two kinds, which hold a volume together.
    "nonconvex": (
        {"x": ("Real", 0.5, 4, 4), "n": ("Integer", 0, 6, 2)},
        lambda v, p: sum(v["n"][i] * (3 * p[i] + p[2 + i] * v["x"][i] * (v["x"][i] + v["x"][2 + i])) for i in range(2)),
        lambda v, p: [
            30 * p[4] - sum(v["n"][i] * v["x"][i] ** 2 * v["x"][2 + i] for i in range(2)),
            *(v["x"][i] * v["x"][2 + i] - 4 * p[5 + i] for i in range(2)),
        ],
    ),
    # A knapsack whose items gain from their neighbours. A batch evaluates all of its 390,625 points.
    "all-integer": (
        {"n": ("Integer", 0, 4, 8)},
        lambda v, p: sum(
            0.3 * v["n"][i] ** 2 - 3 * p[i] * v["n"][i] - 0.4 * p[8 + i] * v["n"][i] * v["n"][i - 1] for i in range(8)
        ),
        lambda v, p: [sum(p[16 + i] * v["n"][i] for i in range(8)) - 12],
    ),
}
DATA = np.random.default_rng(0).uniform(0.5, 1.5, (COUNT, 24))


def by_jaxeda(family: str, count: int) -> tuple[float, list[float]]:
    import jaxeda

    declared, objective, limits = FAMILIES[family]
    variables = {name: getattr(jaxeda, kind)(*rest) for name, (kind, *rest) in declared.items()}
    problem = jaxeda.Problem(variables, objective, limits)
    jaxeda.solve_batch(problem, DATA[:count], time_limit=0)
    began = time.perf_counter()
    batch = jaxeda.solve_batch(problem, DATA[:count])
    return count / (time.perf_counter() - began), np.where(batch.feasible, batch.objective, np.inf).tolist()


def by_scip(family: str, p: np.ndarray) -> float:
    import pyscipopt

    (declared, objective, limits), model = FAMILIES[family], pyscipopt.Model()
    model.hideOutput()
    v = {
        name: [model.addVar(vtype="C" if kind == "Real" else "I", lb=low, ub=high) for _ in range(size)]
        for name, (kind, low, high, size) in declared.items()
    }
    cost = model.addVar(lb=None)
    for row in [objective(v, p.tolist()) - cost, *limits(v, p.tolist())]:
        model.addCons(row <= 0)
    model.setObjective(cost)
    model.setParam("limits/gap", 1e-6)
    model.setParam("limits/time", 5)
    model.optimize()
    return model.getObjVal()


def cheapest_tanks(p: np.ndarray) -> float:
    """A tank's best shape for a volume has a closed form. The first kind's share of the volume is on a grid."""
    counts = np.array(list(itertools.product(range(7), repeat=2))).T[..., None]
    share, width = np.full((49, 1), 0.5), 0.5
    for _ in range(3):
        shares, total = np.clip(share + width * np.linspace(-1, 1, 401), 0, 1), 0
        for i, (n, part) in enumerate(zip(counts, (shares, 1 - shares), strict=True)):
            volume = np.maximum(30 * p[4] * part / np.maximum(n, 1e-9), 0.125)
            low = np.maximum(np.maximum(volume / (4 * p[5 + i]), np.sqrt(volume / 4)), 0.5)
            radius = np.clip(np.cbrt(volume / 2), low, high := np.minimum(np.sqrt(2 * volume), 4))
            total += np.where(low <= high, n * (3 * p[i] + p[2 + i] * (radius**2 + volume / radius)), np.inf)
        share, width = np.take_along_axis(shares, total.argmin(axis=1)[:, None], 1), width / 200
    return total.min()


def optima(family: str) -> np.ndarray:
    """By enumeration, with bisection on the convex family's one multiplier."""
    _, objective, limits = FAMILIES[family]
    if family == "all-integer":
        v = {"n": np.ix_(*[np.arange(5.0)] * 8)}
        return np.array([objective(v, p)[limits(v, p)[0] <= 1e-6].min() for p in DATA])
    if family == "nonconvex":
        return np.array([cheapest_tanks(p) for p in DATA])
    z, p = np.array(list(itertools.product([0, 1], repeat=5))).T[..., None], DATA.T
    low, high = np.zeros((32, COUNT)), np.full((32, COUNT), 100.0)
    for _ in range(60):
        price = (low + high) / 2
        short = np.minimum(price / (2 * p[:5, None]), 4 * z).sum(axis=0) < 4 * p[10] + 2
        low, high = np.where(short, price, low), np.where(short, high, price)
    values = objective({"x": np.minimum(high / (2 * p[:5, None]), 4 * z), "z": z}, p)
    return np.where(high < 100, values, np.inf).min(axis=0)


if __name__ == "__main__" and sys.argv[1:2] == ["--measure"]:
    sys.path.insert(0, sys.argv[2])
    print(json.dumps(by_jaxeda(sys.argv[3], int(sys.argv[4]))))
elif __name__ == "__main__":
    from peers import in_new_process, timed

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path)
    release = parser.parse_args().release.resolve()
    os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(len(os.sched_getaffinity(0))))
    print("family         a second  release  ratio    SCIP   agree  peak MB")
    for family in FAMILIES:
        ours, theirs = (
            in_new_process([__file__, "--measure", str(source), family, str(count)])
            for source, count in ((Path(__file__).parents[1], COUNT), (release, COUNT_OF_THE_RELEASE))
        )
        (rate, found), (before, _), best = json.loads(ours.stdout), json.loads(theirs.stdout), optima(family)
        scip = 50 / timed(lambda: [by_scip(family, p) for p in DATA[:50]])[0]  # noqa: B023
        agree = np.mean(np.abs(found - best) <= 1e-4 * np.maximum(1, np.abs(best)))
        print(
            f"{family:14}{rate:9.1f}{before:9.1f}{rate / before:7.1f}{scip:8.1f}{agree:8.1%}{ours.megabytes:9.0f}",
            flush=True,
        )
