"""The MIP search's state between rounds. It is a pytree of arrays and numbers, which a checkpoint can hold."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxeda.methods.mip import neighbourhoods, tangents, tuning
from jaxeda.methods.mip.presolved import Point, PresolvedModel
from jaxeda.methods.mip.tangents import Tangents
from jaxeda.model.variables import Floats
from jaxeda.search.stopping import Progress, Rule

LNS_HEURISTICS = ("envelope", "cover", "small box", "tangent")  # `Subproblems.solve_sub_mip` describes them.
HEURISTICS = (*LNS_HEURISTICS, "dive", "multistart", "tabu", "anneal")


@jax.tree_util.register_dataclass
@dataclass
class WorkerState:
    """All that a worker carries from one round to the next."""

    incumbent: Point
    tangents: Tangents
    tried: Floats
    shares: Floats  # Of the integers to free, for each heuristic and each kind of neighbourhood.
    work_per_node: Floats  # In the master of each heuristic, and last in the whole master.
    attempts: int = 0  # At this incumbent,
    failures: int = 0  # and since it last improved.
    restarts: int = 0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SearchState:
    workers: tuple[WorkerState, ...]  # The first diversifies and proves, and the second intensifies.
    best: Point
    bound: float = -np.inf
    rounds: int = 0
    work: float = 0.0
    work_to_prove: float = 0.0
    progress: Progress = Progress(0.0, 0, 0)  # A trial is one attempt of a heuristic.
    proving: bool = True  # False once the whole master has nothing more to say.
    finished: bool = False  # True once a tree of local solves has been searched to its end.

    def has_given_up(self, integers: int, patience: float) -> bool:
        wait = min(tuning.WAIT + tuning.WAIT_PER_INTEGER * integers, tuning.LONGEST_WAIT)
        most = tuning.FRUITLESS_ATTEMPTS + tuning.ATTEMPTS_PER_INTEGER * integers
        rule = Rule(wait, least_trials=tuning.LEAST_FRUITLESS_ATTEMPTS, most_trials=most)
        return bool(rule.has_waited(self.progress, self.work, patience, min(self.best.violation, 1)))


def first_search_state(presolved: PresolvedModel) -> SearchState:
    nowhere = Point(np.zeros(len(presolved.model.cost)), np.inf, np.inf)
    count, least = len(presolved.integers), 0.02 if presolved.has_slow_masters else 0.1
    share = np.clip(tuning.FIRST_FREED / max(count, 1), least, 0.6)
    shares = np.full((len(HEURISTICS), len(neighbourhoods.KINDS)), share)
    state = WorkerState(nowhere, tangents.NONE, np.zeros((0, count)), shares, np.zeros(len(HEURISTICS) + 1))
    return SearchState(
        (state, replace(state, restarts=1)),
        nowhere,
        work_to_prove=presolved.has_many_products * presolved.work_of_products(presolved.box),
    )
