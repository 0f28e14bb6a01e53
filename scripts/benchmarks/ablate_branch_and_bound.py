"""What each heuristic of the hybrid's step earns: the steps to the optimum with it off, as a ratio to those with it on.

The hybrid runs compiled and without its MIP search. What is off is data, so a model compiles once. A run that
stops short of the optimum counts as twice the most steps. Each .nl file needs an index.csv beside it.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import combinatorial
import jax
import jax.numpy as jnp
import numpy as np
from batch import by_scip, family_problem
from generated_success import problem_of
from harness import best_known, on_each_core, switched
from models import families, generated

import jaxeda
import problems_jax
from jaxeda.core.scopes import float64
from jaxeda.methods.branch_and_bound import Options, TunedHybrid

SWITCHES: dict[str, dict[str, Any]] = {
    "starts from the population": {"sample_from_population": 0},
    "stalling": {"stall_limit": 10**6},
    "joining the best": {"stalled_joins_best": 0},
    "restarts once feasible": {"restarts_if_feasible": 0, "restarts_by_size": 0},
    "perturbing reals": {"perturbs": 0},
    "fixed samples": {"fixed_sample": (0, 0)},
    "fixed neighbours": {"fixed_neighbour": (0, 0)},
    "varied barriers": {"barriers": (2e-3, 2e-3)},
    "backtracking": {"nodes": (0, 0)},
    "greed": {"greedy": (0, 0)},
    "caution": {"cautious": 0},
    "noise in scores": {"score_noise": 0},
    "forcing a change": {"forces_a_change": 0},
    "windows": {"windows": 1e-9},
    "the shared tree": {"tree_nodes": (0, 0)},
    "warm walkers": {"warmest": 0},
    "the walkers' multipliers": {"multiplier_rate": 0},
    "pseudocosts": {"pseudocosts": False},
    "reduced-cost fixing": {"reduced_cost_fixing": False},
}
NAMES = list(SWITCHES)
OWN = ["F7", "F8", "F11", "F12", "F13", "F16", *problems_jax.DESIGNS, *generated.FAMILIES]
OWN += ["tour as integers", "tour as permutation", "charges", "ripples"]
RIPPLES = jaxeda.Problem(  # Rastrigin's function, shifted.
    {"x": jaxeda.Real(-5, 5, 5), "n": jaxeda.Integer(0, 5)},
    lambda v: 1 + jnp.sum((v["x"] - 1.3) ** 2 + 20 * jnp.sin(np.pi * (v["x"] - 1.3)) ** 2) + (v["n"] - 2) ** 2,
    best_known=1,
)


def case(name: str) -> tuple[jaxeda.Problem, Callable[[int], tuple[Any, float]]]:
    """The problem, and for a seed its data and the objective to reach."""
    if name in generated.FAMILIES:
        instances = [(data := generated.data(name, seed), generated.optimum(name, data)) for seed in range(6)]
        return problem_of(name), lambda seed: instances[seed % 6]
    if name in families.FAMILIES:
        instances = [(data, by_scip(name, data.tolist())[1]) for data in families.data(6)]
        return family_problem(name), lambda seed: instances[seed % 6]
    if name.endswith(".nl"):
        return jaxeda.read_nl(name), lambda _: (None, best_known(Path(name).parent)[Path(name).stem])
    problem = (combinatorial.MODELS | {"ripples": RIPPLES}).get(name) or problems_jax.get(name)
    return problem, lambda _: (None, problem.best_known)


def logs_of_ratios(name: str, options: argparse.Namespace) -> np.ndarray:
    """(seeds, trials). NaN for a trial that changed nothing in the first seeds."""
    problem, instance = case(name)
    trials = np.array([np.isin(NAMES, trial.split("+")) for trial in options.off])

    @jax.jit
    def run(off: Any, seed: int, args: Any, target: float) -> tuple[jax.Array, jax.Array]:
        hybrid = TunedHybrid(methods=(switched(Options(), SWITCHES, dict(zip(NAMES, off, strict=True))),))
        state = hybrid.init(problem, jax.random.key(seed), args)._replace(target=jnp.asarray(target, float))
        state = jax.lax.while_loop(
            lambda s: ~s.done & (s.generation < options.steps), lambda s: hybrid.step(problem, s, args), state
        )
        return jnp.where(state.has_reached_target, state.generation, 2 * options.steps), state.evaluations

    rows, began, matters, steps = [], np.inf, np.zeros(len(trials), bool), []
    with float64():
        while time.perf_counter() < began + options.seconds:
            args, best = instance(seed := options.first_seed + len(rows))
            target = (-best if problem.maximize else best) + max(1e-4 * abs(best), min(1e-4, 1e-3 * abs(best)))
            with_all, row = np.array(run(np.zeros(len(NAMES), bool), seed, args, target)), np.zeros(len(trials))
            began = min(began, time.perf_counter())
            for k in np.flatnonzero(matters | (len(rows) < 3)):
                without = np.array(run(trials[k], seed, args, target))
                row[k], matters[k] = np.log(without[0] / with_all[0]), matters[k] | (without != with_all).any()
            rows.append(row)
            steps.append(with_all[0])
    ratios = np.exp(np.mean(rows, axis=0)).round(2).tolist()
    print(f"{Path(name).stem}: {len(rows)} seeds, median {np.median(steps):.0f} steps", ratios, flush=True)
    return np.where(matters, rows, np.nan)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=OWN, help="names, also of families.py, or .nl files")
    parser.add_argument("--seconds", type=float, default=30, help="for each model")
    parser.add_argument("--steps", type=int, default=250, help="the most in a run")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--off", nargs="+", default=NAMES, help="join names by + to switch off several")
    options = parser.parse_args()
    if unknown := set("+".join(options.off).split("+")) - set(NAMES):
        parser.error(f"unknown heuristic {unknown.pop()!r}; choose from {NAMES}")
    tables = on_each_core(logs_of_ratios, [(name, options) for name in options.models])
    print(f"{'off':28}models  ratio  error  worst")
    for k, trial in enumerate(options.off):
        samples = {name: t[:, k] for name, t in zip(options.models, tables, strict=True) if not np.isnan(t[0, k])}
        if samples:
            means = {name: logs.mean() for name, logs in samples.items()}
            error = np.sqrt(sum(logs.var() / max(len(logs) - 1, 1) for logs in samples.values())) / len(samples)
            ratio, worst = np.exp(np.mean(list(means.values()))), max(means, key=means.get)
            print(f"{trial:28}{len(samples):6}{ratio:7.2f}{error:7.2f}{np.exp(means[worst]):7.1f} {Path(worst).stem}")
