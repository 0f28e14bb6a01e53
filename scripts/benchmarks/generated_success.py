"""Default `solve` on generated problems whose optimum is known by enumeration."""

import argparse
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from harness import EVALUATIONS
from models import generated

import jaxeda


class Verdict(NamedTuple):
    right: bool
    falsely_feasible: bool
    beats_enumeration: bool


@functools.cache
def problem_of(family: str) -> jaxeda.Problem:
    variables = {"x": jaxeda.Real(-2, 2, shape=3), "n": jaxeda.Integer(-2, 2, shape=3)}
    if family == "integers":
        variables = {"n": jaxeda.Integer(-4, 4, shape=6)}

    def part(index: int) -> Any:
        return lambda v, data: generated.rows(jnp, family, jnp.concatenate([v[name] for name in variables]), data)[
            index
        ]

    return jaxeda.Problem(variables, part(0), part(1), part(2))


def judge(family: str, seed: int, algorithms: list[jaxeda.Hybrid]) -> list[Verdict]:
    data = generated.data(family, seed)
    best, verdicts = generated.optimum(family, data), []
    for algorithm in algorithms:
        budget = None if algorithm.local_solves else EVALUATIONS  # Without them, small gains go on for a long time.
        result = jaxeda.solve(problem_of(family), algorithm, args=data, max_evaluations=budget, progress=False)
        z = np.concatenate(list(result.x.values())).astype(float)
        feasible = generated.is_feasible(family, z, data)
        gap = (generated.rows(np, family, z, data)[0] - best) / max(1, abs(best))
        verdicts.append(
            Verdict(
                result.feasible and feasible and gap <= 1e-4, result.feasible and not feasible, feasible and gap < -1e-3
            )
        )
    return verdicts


def show(title: str, *cells: Any) -> None:
    print(f"{title:9}", *(f"{cell:>10}" for cell in cells), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", type=int, default=50, help="problems of each family")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--halves", action="store_true", help="also with each half of the hybrid switched off")
    options = parser.parse_args()
    columns = {"right": jaxeda.Hybrid()}
    if options.halves:
        columns |= {"no global": jaxeda.Hybrid(global_search=False), "no local": jaxeda.Hybrid(local_solves=False)}
    seeds, tallies = range(options.first_seed, options.first_seed + options.each), []
    show("family", "problems", *columns)
    for family in generated.FAMILIES:
        tallies.append(np.sum([judge(family, seed, list(columns.values())) for seed in seeds], axis=0))
        show(family, options.each, *tallies[-1][:, 0])
    total = np.sum(tallies, axis=0)
    show("all", options.each * len(tallies), *total[:, 0])
    print(
        f"Infeasible points called feasible: {total[:, 1].sum()}. Clearly better than the enumeration: {total[0, 2]}."
    )
