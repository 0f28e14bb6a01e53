"""Score readings of the papers against their two tables.

    python scripts/benchmarks/readings.py eda                   # Each reading listed below, on seed 0
    python scripts/benchmarks/readings.py pso --seeds 1 2 3 --only default
    python scripts/benchmarks/readings.py eda --try survival=best_half,bounds=clip --table 2022 --cells

For a reading that no switch gives, write a class like `LearningRestarts` and list it in `READINGS`.
"""

import argparse
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from harness import succeeded

import jaxeda
import problems_jax
from jaxeda.cli.startup import configure
from jaxeda.core.scopes import float64
from jaxeda.methods import planner
from jaxeda.methods.population import eda
from jaxeda.model.problem import flat_of
from jaxeda.run.driver import drive
from jaxeda.run.runs import new_runs
from jaxeda.run.seeds import run_keys
from jaxeda.study.statistics import rates_differ
from problems_jax.paper import PAPER_RUNS, TABLE_1, TABLE_2022

# The 2022 paper's ablations: EDAmv with no mutation, which learns from the start or from ε = 0.01.
_ABLATED = {"mutation": False, "bins": 2, "end_bin_weight": 2.0192, "control_speed": 5}
PRESETS: dict[str, tuple[type, dict[str, Any]]] = {
    "psomv": (jaxeda.PSOmv, {}),
    "edamvn": (jaxeda.EDAmvn, {}),
    "eda-i": (jaxeda.EDAmv, _ABLATED | {"link_level": 1e300}),
    "eda-ii": (jaxeda.EDAmv, _ABLATED | {"link_level": 0.01}),
    "edamv": (jaxeda.EDAmv, {}),
    "edamv-i": (jaxeda.EDAmvI, {}),
    "edaiimv": (jaxeda.EDAIImv, {}),
}
STATED = eda.READINGS["stated"]
TABLES: dict[str, tuple[Any, int]] = {"2023": (TABLE_1, 200_000), "2022": (TABLE_2022, 180_000)}


class LearningRestarts:
    """γ counts generations from the last restart, and not from the start of the run."""

    switches = STATED

    def _learning_rate(self, state: Any) -> Any:
        return state.search.age / self._generations(state)


class PenaltyOrder:
    """PSOmv ranks by EDAmvn's penalty, and not in feasibility order."""

    def accept(self, space: Any, state: Any, x: Any, scores: Any, axis_name: Any) -> Any:
        penalty = 500_000 * (scores.violation - scores.equality_violation) + 1000 * scores.equality_violation
        scores = scores._replace(objective=scores.objective + penalty, violation=jnp.zeros_like(penalty))
        return super().accept(space, state, x, scores, axis_name)


# A reading is some switches, or a class whose methods replace those of each preset.
READINGS: dict[str, dict[str, Any]] = {
    "eda": {
        "stated": STATED,
        "leader": STATED | {"mutation_best": "leader"},
        "population": STATED | {"mutation_best": "population"},
        "redraw": STATED | {"bounds": "redraw"},
        "learning restarts": LearningRestarts,
        "one to one": STATED | {"survival": "one_to_one"},
        "one to one, redraw": {"mutation_best": "evaluated"},
        "one to one, population": {"bounds": "reflect"},
        "default": {},
    },
    "pso": {
        "default": {},
        "first release": {"learning": "adaptive", "pull": "variable", "bounds": "reflect"},
        "adaptive": {"learning": "adaptive"},
        "gamma is alpha": {"learning_rate": 0.9875},
        "pull by variable": {"pull": "variable"},
        "reflect": {"bounds": "reflect"},
        "stay": {"bounds": "stay"},
        "penalty": PenaltyOrder,
    },
}


class Rate(NamedTuple):
    algorithm: str
    problem: str
    kind: str  # FR or SR.
    seed: int
    ours: float
    published: float

    @property
    def differs(self) -> bool:
        return rates_differ(self.ours, PAPER_RUNS, self.published, PAPER_RUNS)


def preset(name: str, reading: Any) -> Any:
    kind, parameters = PRESETS[name]
    if issubclass(kind, jaxeda.EDAmv):  # Both papers give Tc = 3000, whatever their budget.
        parameters = parameters | {"control_generations": 3000}
    if isinstance(reading, type):
        return _with_methods(kind, reading)(**parameters | getattr(reading, "switches", {}))
    return kind(**parameters | reading)


@functools.cache
def _with_methods(kind: type, methods: type) -> type:
    return dataclasses.dataclass(frozen=True, kw_only=True)(type(kind.__name__, (methods, kind), {}))


def answers(problem: jaxeda.Problem, algorithm: Any, seeds: list[int], budget: int) -> dict[str, Any]:
    """Each run's (objective, violation), as (seeds, runs): of the best point "ever", and of the "last" population's."""
    with float64():
        keys = np.concatenate([run_keys(seed, range(PAPER_RUNS)) for seed in seeds])
        plan = planner.plan("study", flat_of(problem), algorithm, keys, max_evaluations=budget)
        state = drive(plan, new_runs(plan, resumable=True), 13).state
        members = state.search.population
        first = np.lexsort((members.objective, members.violation))[:, 0]
        last = jax.jit(plan.model.score)(members.x[np.arange(len(keys)), :, first].T)
    both = {"ever": state.best[1:], "last": last[:2]}
    return {answer: np.reshape(parts, (2, len(seeds), -1)) for answer, parts in both.items()}


def score(names: list[str], reading: Any, table: str, seeds: list[int], problems: list[str]) -> dict[str, list[Rate]]:
    """Our rates beside the table's, for each way to take a run's answer."""
    (published, budget), rates = TABLES[table], {"ever": [], "last": []}
    for (name, algorithm), figures in published.items():
        if algorithm not in names or name not in problems:
            continue
        problem = problems_jax.get(name)
        for answer, (objective, violation) in answers(problem, preset(algorithm, reading), seeds, budget).items():
            good = {"FR": violation == 0, "SR": succeeded(problem, objective, violation == 0)}
            for (kind, runs), theirs in zip(good.items(), figures, strict=False):
                rates[answer] += [
                    Rate(algorithm, name, kind, seed, ours, theirs)
                    for seed, ours in zip(seeds, 100 * runs.mean(axis=1), strict=True)
                ]
    return rates


def show(title: str, rates: list[Rate], seeds: int, cells: bool) -> None:
    distance = sum(abs(rate.ours - rate.published) for rate in rates) / seeds
    differing = sum(rate.differs for rate in rates) / seeds
    print(f"{title}: {differing:.1f} of {len(rates) // seeds} rates differ, by {distance:.0f} points in all")
    for algorithm in dict.fromkeys(rate.algorithm for rate in rates):
        own = [rates[i : i + seeds] for i in range(0, len(rates), seeds) if rates[i].algorithm == algorithm]
        means = [np.mean([rate.ours for cell in own for rate in cell if rate.kind == kind]) for kind in ("FR", "SR")]
        listed = [
            f"{cell[0].problem} {cell[0].kind} {np.mean([rate.ours for rate in cell]):.0f} ({cell[0].published})"
            + "*" * sum(rate.differs for rate in cell)
            for cell in own
            if cells or any(rate.differs for rate in cell)
        ]
        print("  {:8} FR {:5.1f}  SR {:4.1f}  ".format(algorithm, *means) + ", ".join(listed), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("family", choices=READINGS)
    parser.add_argument("--table", choices=TABLES, default="2023")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0], help="25 runs for each; a * is one that differs")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="of the readings listed")
    parser.add_argument("--try", dest="tried", nargs="+", metavar="SWITCH=VALUE,...", help="other readings")
    parser.add_argument("--algorithms", nargs="+", choices=PRESETS)
    parser.add_argument("--problems", nargs="+", default=problems_jax.SUITE, choices=problems_jax.SUITE, metavar="F")
    parser.add_argument("--cells", action="store_true", help="list every rate, and not only those that differ")
    options = parser.parse_args()
    configure(devices=True)
    listed = READINGS[options.family]
    if unknown := set(options.only or ()) - listed.keys():
        parser.error(f"unknown reading {unknown.pop()!r}; choose from {list(listed)}")
    chosen = {name: listed[name] for name in options.only or (() if options.tried else listed)}
    chosen |= {text: dict(pair.partition("=")[::2] for pair in text.split(",")) for text in options.tried or ()}
    names = [name for name in options.algorithms or PRESETS if name.startswith(options.family)]
    for title, reading in chosen.items():
        for answer, rates in score(names, reading, options.table, options.seeds, options.problems).items():
            if answer == "ever" or options.table == "2022":  # The 2023 paper says that it answers with the best ever.
                show(f"{title} (best {answer})", rates, len(options.seeds), options.cells)
