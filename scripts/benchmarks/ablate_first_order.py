"""What each heuristic of the first-order method earns, on the `TUNED` models of models/large.py, or on named ones.

A run gets a fixed count of evaluations. What is off is data, so a model compiles once. A run's loss is the mean, over
its length, of the digits by which its gap to the best of all runs exceeds 1e-4: from 0 to 4, and 5 with no feasible
point. The table has the rise in loss with each heuristic off, over the models on which that changed anything.
"""

import argparse
import dataclasses
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import on_each_core, print_rises, switched
from models import large

import problems_jax
from jaxeda.core import programs
from jaxeda.core.random import stream_of
from jaxeda.methods.first_order import FirstOrder, Options
from jaxeda.model.problem import flat_of
from jaxeda.search.base import engine_of

KINDS = ["relaxing again", "redrawing reals", "annealing"]
SWITCHES: dict[str, dict[str, Any]] = {
    "learnt samples": {"learnt_samples": 1e-9},
    "rewarding restarts": {"shares": (1e6,) * 4},
    "reals alone": {"reals_alone": 0},
    "forced rounding": {"high_price": np.inf},
    "moves by slope alone": {"by_slope_alone": 0},
    "varied repairs": {"least_offered": 1},
    "pseudocosts": {"pseudocosts": False},
    "joint moves": {"joint_moves": False},
    "repairs": {"repairs": False},
}
NAMES = [*KINDS, *SWITCHES]
MARKS = np.linspace(0.2, 1, 5)


def rises(name: str, options: argparse.Namespace) -> np.ndarray:
    """(seeds, trials). NaN for a trial that changed nothing in the first seed."""
    jax.config.update("jax_enable_x64", True)
    problem = getattr(large, name)() if hasattr(large, name) else problems_jax.get(name)
    model, engine = flat_of(problem).model(), engine_of(FirstOrder(patience=1e9))

    def advance(off: dict[str, jax.Array], state: Any, until: float) -> Any:
        options = switched(Options(), SWITCHES, off)
        shares = jnp.asarray(options.shares) * ~jnp.stack([False, *(off[kind] for kind in KINDS)])
        own = engine_of(FirstOrder(patience=1e9, options=dataclasses.replace(options, shares=shares)))
        return jax.lax.while_loop(
            lambda s: ~s.done & (s.evaluations < until), lambda s: own.step(model, s, None), state
        )

    def curve(trial: str, seed: int, budget: int) -> list[float]:
        off, found = {name: np.bool_(name in trial.split("+")) for name in NAMES}, []
        state = engine.first_state(model, stream_of(jax.random.key(seed)), budget, np.full(model.space.size, np.nan))
        for mark in MARKS:
            arguments, how = (off, state, mark * budget), programs.cpu_options(large=True, brevity=0)
            program = programs.program(advance, name, arguments, lasting=False, device=jax.devices()[0], options=how)
            state = jax.tree.unflatten(jax.tree.structure(state), program(*arguments))
            found.append(np.inf if state.best.violation else float(state.best.objective))
        return found

    curve("", 0, 100)
    began, _ = time.perf_counter(), curve("", 0, 5000)
    budget = round(5000 * options.seconds / (time.perf_counter() - began))
    curves = np.full((len(options.seeds), 1 + len(options.off), len(MARKS)), np.nan)
    for row, seed in enumerate(options.seeds):
        for k, trial in enumerate(["", *options.off]):
            if not (k and row and np.array_equal(curves[0, k], curves[0, 0])):
                curves[row, k] = curve(trial, seed, budget)
    best = np.nanmin(curves)
    losses = np.where(curves == np.inf, 5, np.log10(np.clip((curves - best) / abs(best), 1e-4, 1)) + 4).mean(axis=2)
    table = np.where((curves[0, 1:] == curves[0, 0]).all(axis=1), np.nan, losses[:, 1:] - losses[:, :1])
    print(f"{name}: {budget} evaluations, a loss of {losses[:, 0].mean():.2f}", table.mean(0).round(2), flush=True)
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=[make.__name__ for make in large.TUNED])
    parser.add_argument("--seconds", type=float, default=2, help="about how long a run's evaluations take")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--off", nargs="+", default=NAMES, help="join names by + to switch off several")
    options = parser.parse_args()
    if unknown := set("+".join(options.off).split("+")) - set(NAMES):
        parser.error(f"unknown heuristic {unknown.pop()!r}; choose from {NAMES}")
    tables = on_each_core(rises, [(name, options) for name in options.models])
    print_rises(options.off, np.concatenate(tables), np.repeat(options.models, len(options.seeds)))
