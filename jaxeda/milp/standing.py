"""The partner's state between rounds. It is a pytree of arrays and numbers, which a checkpoint can hold."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxeda.milp import neighbourhoods, tangents, tuning
from jaxeda.milp.setting import Point, Setting
from jaxeda.milp.tangents import Tangents
from jaxeda.model.variables import Floats

MOVES = ("envelope", "cover", "small box", "tangent", "dive", "shake", "tabu", "anneal")


@jax.tree_util.register_dataclass
@dataclass
class Memory:
    """All that a searcher carries from one round to the next."""

    centre: Point
    tangents: Tangents
    tried: Floats
    shares: Floats  # Of the integers to free, for each move and each kind of neighbourhood.
    work_per_node: Floats  # In the master of each move, and last in the whole master.
    moves: int = 0  # At this centre,
    failures: int = 0  # and since it last improved.
    restarts: int = 0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Standing:
    memories: tuple[Memory, ...]  # The explorer's, and that of the searcher that stays near the best point.
    best: Point
    bound: float = -np.inf
    rounds: int = 0
    work: float = 0.0
    work_to_prove: float = 0.0
    work_to_improve: float = 0.0  # When the best point last improved,
    moves_in_vain: int = 0  # and since.
    proving: bool = True  # False once the whole master has nothing more to say.
    finished: bool = False  # True once a tree of local solves has been searched to its end.

    def has_given_up(self, integers: int, patience: float) -> bool:
        wait = min(tuning.WAIT + tuning.WAIT_PER_INTEGER * integers, tuning.LONGEST_WAIT)
        wait += tuning.WAIT_PER_WORK * self.work_to_improve
        patience *= 1 if self.best.violation == 0 else 2
        waited = self.work - self.work_to_improve > patience * wait and self.moves_in_vain > tuning.LEAST_MOVES_IN_VAIN
        return waited or self.moves_in_vain > patience * (tuning.MOVES_IN_VAIN + tuning.MOVES_PER_INTEGER * integers)


def first_standing(setting: Setting) -> Standing:
    nowhere = Point(np.zeros(len(setting.model.cost)), np.inf, np.inf)
    count, least = len(setting.integers), 0.02 if setting.is_vast else 0.1
    shares = np.full((len(MOVES), len(neighbourhoods.KINDS)), np.clip(tuning.FIRST_FREED / max(count, 1), least, 0.6))
    memory = Memory(nowhere, tangents.NONE, np.zeros((0, count)), shares, np.zeros(len(MOVES) + 1))
    return Standing(
        (memory, replace(memory, restarts=1)),
        nowhere,
        work_to_prove=setting.is_heavy * setting.work_of_products(setting.box),
    )
