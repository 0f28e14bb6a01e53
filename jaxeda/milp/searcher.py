"""A searcher makes one move after another around its centre, and leaves it when they stop paying."""

import copy
import dataclasses

import numpy as np

from jaxeda.milp import tree, tuning
from jaxeda.milp.effort import Effort
from jaxeda.milp.moves import Found, Mover, Tools
from jaxeda.milp.neighbourhoods import KINDS
from jaxeda.milp.setting import Point
from jaxeda.milp.standing import MOVES, Memory

_AMONG_BINARIES = "tabu", "anneal"


class Searcher:
    """One round of a searcher. `best` is the best point that it knows of, and `bound` what it has proved."""

    def __init__(self, tools: Tools, memory: Memory, best: Point, bound: float, effort: Effort) -> None:
        self._tools, self._setting, self.effort = tools, tools.setting, effort
        self._memory = copy.deepcopy(memory)
        self.best, self.bound, self.moves, self.exhausted = best, bound, 0, False
        self.finished = False  # Whether there is nothing more to find, though that is not proved.
        self._mover = Mover(tools, effort, self._setting.cutter.added(memory.tangents, best.z), memory.tried)

    @property
    def memory(self) -> Memory:
        return dataclasses.replace(self._memory, tangents=self._mover.tangents, tried=self._mover.tried)

    def open(self, quota: float) -> None:
        """The first round: the relaxation, first tangents, and a first point."""
        setting, mover = self._setting, self._mover
        mover.tangents = setting.cutter.first()
        if self._tools.quadratic is not None:
            self._take(mover.among_binaries("tabu", self.best))
            return
        if tree.suits(setting):
            self.best, self.finished = tree.searched(setting, self.effort, self.best)
            return
        if not len(setting.integers):
            self._take(mover.dive(self.best.z, np.ones(len(self.best.z), bool), tuning.ROAMING_BARRIER))
        elif len(setting.cutter):
            mover.relaxed(setting.box, self.best.z)
        if setting.is_vast and len(setting.integers):
            return
        bound = mover.cut_root() if len(setting.integers) and not setting.is_heavy else -np.inf
        if setting.is_provable and not setting.is_heavy:
            self.bound = bound
            self.prove(quota, hopeful=False, quickly=True)
        else:
            self._restart()

    def open_by_diving(self) -> None:
        """The other searcher's first round, where masters alone may find nothing."""
        if (self._setting.hard.any() or self._setting.is_vast) and len(self._setting.integers):
            self._restart(shaken=False)

    def prove(self, quota: float, hopeful: bool, quickly: bool = False) -> None:
        """Outer approximation: the whole master, again and again, with the tangents at the points that it gives."""
        per_node = self._memory.work_per_node
        if self._setting.is_vast and self.bound == -np.inf:
            self.bound = self._mover.cut_root()
        while self._goes_on(quota) and not self._is_closed():
            work, known = self.effort.work, (self.best.rank, self._mover.tangents.slope.tobytes())
            nodes = int(max((quota - work) / per_node[-1] if per_node[-1] else 0, tuning.FIRST_NODES))
            tolerant = self._is_tolerant()
            found = self._mover.whole(
                self.best, tolerant, nodes, quickly, np.inf if hopeful else tuning.TIME_FOR_THE_WHOLE
            )
            self._take(found)
            self.bound = max(self.bound, found.bound)
            if not found.ended:
                per_node[-1] = (self.effort.work - work) / max(found.nodes, tuning.FIRST_NODES)
                if found.nodes:
                    return
            if known == (self.best.rank, self._mover.tangents.slope.tobytes()) and tolerant == self._is_tolerant():
                self.exhausted = True
                return

    def explore(self, quota: float) -> None:
        """Descend from one fresh start after another."""
        while self._goes_on(quota):
            if self._is_tired():
                self._restart()
            else:
                self._move()

    def deepen(self, quota: float, news: bool) -> None:
        """Search around the best point. With `news`, that is another than the last round's."""
        if news or self._memory.centre.violation > self.best.violation == 0:
            self._settle(self.best)
        while self._goes_on(quota):
            if self.best.violation > 0 and self._is_tired():
                self._restart()
            else:
                self._move()

    def _goes_on(self, quota: float) -> bool:
        reached = self.best.violation == 0 and self.best.objective <= self.effort.limits.target
        return self.effort.work < quota and self.effort.left > 100 and not (reached or self.effort.is_stopped())

    def _is_closed(self) -> bool:
        return self._setting.is_closed(self.best, self.bound, tuning.GAP_TO_CLOSE)

    def _is_tolerant(self) -> bool:
        """Near an objective of 0, what reals gain from narrow tolerances would keep any gap open. So once a bound
        has shown that nothing gains more than a trace from them, they are left out."""
        return not (self.best.violation == 0 and self.best.objective - self.bound <= tuning.TRACE * self._setting.unit)

    def _is_tired(self) -> bool:
        memory = self._memory
        if memory.centre.violation > 0:
            return max(memory.failures, memory.moves * (self.best.violation == 0)) >= tuning.TIRING_MOVES // 2
        return (
            memory.failures >= tuning.TIRING_MOVES + min(memory.moves - memory.failures, 3 * tuning.TIRING_MOVES) // 2
        )

    def _settle(self, centre: Point) -> None:
        self._memory.centre, self._memory.moves, self._memory.failures = centre, 0, 0

    def _restart(self, shaken: bool = True) -> None:
        memory, mover, everything = self._memory, self._mover, np.ones(len(self.best.z), bool)
        memory.restarts += 1
        start = mover.shaken(self.best.z, self.effort.random.random() * shaken)
        if shaken and memory.restarts == 2:
            start = mover.middle()
        if self._tools.quadratic is not None:
            how = self._chosen(self._suitable(_AMONG_BINARIES))
            found = mover.among_binaries(how, self.best._replace(violation=np.inf))
        elif memory.restarts % 2 and len(self._setting.integers):
            found = mover.afresh(self.best, start, tuning.FIRST_NODES * memory.restarts // 2)
        else:
            found = mover.dive(start, everything, tuning.ROAMING_BARRIER, tuning.WORK_PER_DIVE * memory.restarts / 2)
        self._settle(found.point or memory.centre)
        self._take(found)
        if found.point is None:
            memory.failures = 10 * tuning.TIRING_MOVES

    def _move(self) -> None:
        """One move, and what it teaches about the size of the next."""
        memory, before, centre = self._memory, self.effort.work, self._memory.centre
        name, kind = self._chosen(self._suitable(MOVES)), self._chosen(KINDS)
        move, at = MOVES.index(name), KINDS.index(kind)
        found = self._made(name, kind, memory.shares[move, at])
        work, gained = self.effort.work - before, found.point is not None and found.point.is_clearly_better(centre)
        if found.nodes >= tuning.LEAST_NODES:
            memory.work_per_node[move] = work / found.nodes
        growth = _growth(name, found, centre, gained, work) ** 0.5
        memory.shares[move] *= growth
        memory.shares[move, at] *= growth
        np.clip(memory.shares, tuning.LEAST_FREED, 1, out=memory.shares)
        memory.moves, memory.failures = memory.moves + 1, 0 if gained else memory.failures + 1
        self._take(found)

    def _made(self, name: str, kind: str, share: float) -> Found:
        setting, mover, random, centre = self._setting, self._mover, self.effort.random, self._memory.centre
        free, barrier = ~setting.model.integer, 10 ** random.uniform(-3, -1)
        if name in _AMONG_BINARIES:
            return mover.among_binaries(name, centre)
        if name == "shake":
            return mover.dive(mover.shaken(centre.z, random.random() ** 2), free, barrier)
        if len(setting.integers):
            free = self._tools.neighbourhoods.freed(kind, share, centre.z, random)
        if name == "dive":
            return mover.dive(mover.shaken(centre.z, 0.2 * free[: setting.space.size]), free, barrier)
        per_node = self._memory.work_per_node[MOVES.index(name)]
        nodes = 2 * tuning.WORK_PER_MOVE / per_node if per_node else tuning.FIRST_NODES
        return mover.nearby(name, centre, free, int(np.clip(nodes, tuning.LEAST_NODES, tuning.MOST_NODES)))

    def _suitable(self, names: tuple[str, ...]) -> tuple[str, ...]:
        setting, quadratic = self._setting, self._tools.quadratic
        hard, discrete = setting.hard.any(), len(setting.integers) > 0
        suits = {
            "envelope": discrete,
            "dive": discrete and (hard or setting.is_vast or (setting.is_heavy and quadratic is None)),
            "shake": not discrete,
            "tabu": quadratic is not None,
            "anneal": self._tools.anneals,
        }
        return tuple(name for name in names if suits.get(name, hard))

    def _chosen(self, names: tuple[str, ...]) -> str:
        """At random, which does as well as favouring those that have paid."""
        return names[self.effort.random.integers(len(names))]

    def _take(self, found: Found) -> None:
        self.moves += 1
        if found.point is not None:
            if found.point.rank <= self._memory.centre.rank:
                self._memory.centre = found.point
            if found.point.rank < self.best.rank:
                self.best = found.point


def _growth(name: str, found: Found, centre: Point, gained: bool, work: float) -> float:
    """A neighbourhood grows if it was searched with ease and in vain, and shrinks if it was too much."""
    easy, trivial = found.ended and work < 1.5 * tuning.WORK_PER_MOVE, work < tuning.WORK_PER_MOVE / 8
    if name != "dive":
        return 1 / tuning.GROWTH if not easy else 1 if gained else tuning.GROWTH ** (1 + trivial)
    came_back = found.point is not None and not (gained or centre.is_clearly_better(found.point))
    return tuning.GROWTH if easy and came_back else 1 if gained else tuning.GROWTH**-0.5
