"""The hybrid on F1 to F16 and the four designs: success, time beside SciPy, and what each of its halves earns."""

import argparse
import json

import numpy as np
from harness import EVALUATIONS, in_new_process, succeeded
from peers.evolution import scipy_run

import jaxeda
import problems_jax
from jaxeda.cli.startup import use_all_cores

# The first solve of a new process, and then one for each seed.
SOLVES = """
import json, sys, time, jaxeda, problems_jax
problem, solve, rows = problems_jax.get(sys.argv[1]), jaxeda.solve, []
for seed in [0, *range(int(sys.argv[2]))]:
    began = time.perf_counter()
    result = solve(problem, seed=seed)
    rows.append([time.perf_counter() - began, result.objective, result.feasible])
print(json.dumps(rows))
"""


def successes(name: str, algorithm: jaxeda.Hybrid, seed: int) -> int:
    problem, budget = problems_jax.get(name), EVALUATIONS if name in problems_jax.SUITE else None
    runs = jaxeda.solve(problem, algorithm, runs=25, seed=seed, max_evaluations=budget, progress=False).runs
    return int(succeeded(problem, runs.objective, runs.feasible).sum())


def success(options: argparse.Namespace) -> None:
    use_all_cores()
    columns = {f"seed {seed}": (jaxeda.Hybrid(), seed) for seed in range(options.seeds)}
    if options.halves:
        columns["no global"] = jaxeda.Hybrid(global_search=False), 0
        columns["no local"] = jaxeda.Hybrid(local_solves=False), 0
    print(f"{'Successes of 25':16}", *(f"{title:>10}" for title in columns))
    for names in (problems_jax.SUITE, problems_jax.DESIGNS):
        if names is problems_jax.DESIGNS:
            columns = {"seed 0": columns["seed 0"]}
        counts = []
        for name in names:
            counts.append([successes(name, *column) for column in columns.values()])
            print(f"{name:16}", *(f"{count:10}" for count in counts[-1]), flush=True)
        print(f"{f'of {25 * len(names)}':16}", *(f"{count:10}" for count in np.sum(counts, axis=0)))


def time(options: argparse.Namespace) -> None:
    print("problem  first s  warm s  right  SciPy s  right")
    rows = []
    for name in problems_jax.SUITE:
        problem = problems_jax.get(name)
        first, *ours = json.loads(in_new_process(["-c", SOLVES, name, str(options.seeds)]).stdout)
        rows.append([first[0]])
        for runs in (ours, [scipy_run(problem, seed) for seed in range(options.seeds)]):
            rows[-1] += [np.median([run[0] for run in runs]), sum(succeeded(problem, *run[1:]) for run in runs)]
        print("{:7}{:9.2f}{:8.3f}{:7}{:9.2f}{:7}".format(name, *rows[-1]), flush=True)
    first, warm, right, peer, rivals = np.transpose(rows)
    print(f"Right: {right.sum():.0f} of {len(rows) * options.seeds} runs, and SciPy {rivals.sum():.0f}.")
    print(f"Median seconds: first {np.median(first):.2f}, warm {np.median(warm):.3f}, SciPy {np.median(peer):.2f}.")
    print(f"Median ratio to SciPy's run: first {np.median(first / peer):.2f}, warm {np.median(warm / peer):.3f}.")


def proofs(options: argparse.Namespace) -> None:
    """With SCIP beside the search, at 10 s."""
    print("problem  proved  best known - bound")
    for name in problems_jax.SUITE:
        result = jaxeda.solve(problem := problems_jax.get(name), prove=True, time_limit=10, progress=False)
        print(f"{name:7}{result.optimal!s:>8}{problem.best_known - (result.bound or np.nan):20.2e}", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (proofs, success, time)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", default="success", choices=parts)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--halves", action="store_true", help="also with each half of the hybrid switched off")
    options = parser.parse_args()
    parts[options.part](options)
