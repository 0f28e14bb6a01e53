"""What each heuristic of the first-order method earns, on the `TUNED` models of large_models.py, or on named ones.

A run gets a fixed count of evaluations. What is off is data, so a model compiles once. A run's loss is the mean, over
its length, of the digits by which its gap to the best of all runs exceeds 1e-4: from 0 to 4, and 5 with no feasible
point. The table has the rise in loss with each heuristic off, over the models on which that changed anything.
"""

import argparse
import contextlib
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import large_models
import numpy as np
from peers import on_each_core, print_rises

import problems_jax
from jaxeda._jax import programs
from jaxeda.algorithms.base import engine_of
from jaxeda.arrays import either
from jaxeda.first_order import exchanges, restarts, rounding, tuning
from jaxeda.methods.first_order import FirstOrder
from jaxeda.model.problem import flat_of
from jaxeda.operators.random import stream_of

KINDS = {
    "relaxing again": restarts.RELAX_SOME,
    "redrawing reals": restarts.REDRAW_REALS,
    "annealing": restarts.ANNEAL,
}
NUMBERS: dict[str, tuple[str, float]] = {
    "learnt samples": ("LEARNT_SAMPLES", 1e-9),
    "rewarding restarts": ("LEAST_SHARE_OF_WORK", 1e6),
    "reals alone": ("REALS_ALONE", 0),
    "forced rounding": ("HIGH_PRICE", np.inf),
    "moves by slope alone": ("BY_SLOPE_ALONE", 0),
    "varied repairs": ("LEAST_OFFERED", 1),
}
FUNCTIONS: dict[str, tuple[Any, str, Callable[..., Any]]] = {
    "pseudocosts": (exchanges, "lessons", lambda values, *_: jnp.zeros((2, len(values)))),
    "joint moves": (exchanges, "jointly", lambda _, leader, *rest: leader),
    "repairs": (exchanges, "_repaired", lambda _, x, changed, *rest: changed),
    "sum-up rounding": (rounding, "sum_up", lambda _, fractions, *rest: fractions > 0.5),
}
NAMES = [*KINDS, *NUMBERS, *FUNCTIONS]
MARKS = np.linspace(0.2, 1, 5)


def switched(off: dict[str, jax.Array]) -> contextlib.ExitStack:
    """A scope in which the heuristics do nothing where `off` is true."""
    stack, after_round = contextlib.ExitStack(), restarts.after_round

    def without_kinds(space: Any, own: restarts.Restarts, *rest: Any) -> restarts.Restarts:
        is_off = sum(off[name] & (np.arange(len(own.spent)) == kind) for name, kind in KINDS.items())
        return after_round(space, own._replace(spent=jnp.where(is_off, np.inf, own.spent)), *rest)

    stack.enter_context(mock.patch.object(restarts, "after_round", without_kinds))
    for name, (number, value) in NUMBERS.items():
        stack.enter_context(mock.patch.object(tuning, number, jnp.where(off[name], value, getattr(tuning, number))))
    for name, (module, function, instead) in FUNCTIONS.items():
        parts = off[name], instead, getattr(module, function)
        stack.enter_context(mock.patch.object(module, function, lambda *a, p=parts: either(p[0], p[1](*a), p[2](*a))))
    return stack


def rises(name: str, options: argparse.Namespace) -> np.ndarray:
    """(seeds, trials). NaN for a trial that changed nothing in the first seed."""
    jax.config.update("jax_enable_x64", True)
    problem = getattr(large_models, name)() if hasattr(large_models, name) else problems_jax.get(name)
    model, engine = flat_of(problem).model(), engine_of(FirstOrder(patience=1e9))

    def advance(off: dict[str, jax.Array], state: Any, until: float) -> Any:
        with switched(off):
            return jax.lax.while_loop(
                lambda s: ~s.done & (s.evaluations < until), lambda s: engine.step(model, s, None), state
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
    parser.add_argument("models", nargs="*", default=[make.__name__ for make in large_models.TUNED])
    parser.add_argument("--seconds", type=float, default=2, help="about how long a run's evaluations take")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--off", nargs="+", default=NAMES, help="join names by + to switch off several")
    options = parser.parse_args()
    if unknown := set("+".join(options.off).split("+")) - set(NAMES):
        parser.error(f"unknown heuristic {unknown.pop()!r}; choose from {NAMES}")
    tables = on_each_core(rises, [(name, options) for name in options.models])
    print_rises(options.off, np.concatenate(tables), np.repeat(options.models, len(options.seeds)))
