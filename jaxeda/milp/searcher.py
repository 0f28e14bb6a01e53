"""A searcher makes one move after another around its centre, and learns which kinds pay."""

import dataclasses
import os
import time

import numpy as np

from jaxeda.milp import neighbourhoods, tuning
from jaxeda.milp.effort import Effort
from jaxeda.milp.moves import Found, Mover, Tools
from jaxeda.milp.setting import Point
from jaxeda.milp.standing import MOVES, Memory
from jaxeda.model.variables import Floats


class Searcher:
    """One round of a searcher. `best` is the best point that it knows of, and `bound` what it has proved."""

    def __init__(self, tools: Tools, memory: Memory, best: Point, effort: Effort) -> None:
        self._tools, self._setting, self.effort = tools, tools.setting, effort
        self._memory = dataclasses.replace(
            memory, shares=memory.shares.copy(), of_moves=memory.of_moves.copy(), of_kinds=memory.of_kinds.copy()
        )
        self.best, self.bound, self.moves, self.exhausted = best, -np.inf, 0, False
        self._mover = Mover(tools, effort, self._setting.cutter.added(memory.tangents, best.z), memory.tried)

    @property
    def memory(self) -> Memory:
        return dataclasses.replace(self._memory, tangents=self._mover.tangents, tried=self._mover.tried)

    def open(self, quota: float) -> None:
        """The first round: the relaxation, first tangents, and a first point."""
        setting, mover = self._setting, self._mover
        mover.tangents = setting.cutter.first()
        if self._tools.quadratic is not None:
            self._take("tabu", mover.tabu(self.best))
            return
        if not len(setting.integers):
            self._take("local", mover.dive(self.best.z, np.ones(len(self.best.z), bool), tuning.ROAMING_BARRIER))
        elif len(setting.cutter):
            mover.relaxed(setting.box, self.best.z)
        bound = mover.cut_root() if len(setting.integers) else -np.inf
        if setting.is_provable:
            self.bound = bound
            self.prove(quota)
        else:
            self._restart()

    def prove(self, quota: float) -> None:
        """Outer approximation: the whole master, again and again, with the tangents at the points that it gives."""
        memory = self._memory
        while self._goes_on(quota) and not self._is_closed():
            work, known = self.effort.work, (self.best.rank, self._mover.tangents.slope.tobytes())
            nodes = int(max((quota - work) / memory.work_per_node if memory.work_per_node else 0, tuning.FIRST_NODES))
            found = self._mover.whole(self.best, nodes)
            self._take(f"whole {nodes} {found.nodes} {found.bound}", found)
            self.bound = max(self.bound, found.bound)
            if not found.ended:
                memory.work_per_node = (self.effort.work - work) / max(found.nodes, tuning.FIRST_NODES)
                if found.nodes:
                    return
            if known == (self.best.rank, self._mover.tangents.slope.tobytes()):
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
        if news:
            self._settle(self.best)
        while self._goes_on(quota):
            if not self._is_tired():
                self._move()
            elif self.best.violation > 0:
                self._restart()
            else:
                self._settle(self.best)
                self._move(forced=True)

    def _goes_on(self, quota: float) -> bool:
        reached = self.best.violation == 0 and self.best.objective <= self.effort.limits.target
        return self.effort.work < quota and self.effort.left > 100 and not (reached or self.effort.is_stopped())

    def _is_closed(self) -> bool:
        scale = abs(self.best.objective - self._setting.model.offset)
        return (
            self.best.violation == 0
            and self.best.objective - self.bound <= 5e-6 * min(scale, abs(self.best.objective)) + self._setting.rounding
        )

    def _is_tired(self) -> bool:
        memory = self._memory
        if memory.centre.violation > 0:
            return memory.failures >= tuning.TIRING_MOVES // 2
        return (
            memory.failures >= tuning.TIRING_MOVES + min(memory.moves - memory.failures, 3 * tuning.TIRING_MOVES) // 2
        )

    def _settle(self, centre: Point) -> None:
        self._memory.centre, self._memory.moves, self._memory.failures = centre, 0, 0

    def _restart(self) -> None:
        memory, mover, everything = self._memory, self._mover, np.ones(len(self.best.z), bool)
        memory.restarts += 1
        if memory.restarts % 2 and len(self._setting.integers):
            found = mover.whole(self.best, tuning.FIRST_NODES * memory.restarts, afresh=True)
        else:
            start = mover.shaken(self.best.z, self.effort.random.random() if memory.restarts > 2 else 0)
            found = mover.dive(start, everything, tuning.ROAMING_BARRIER)
        self._settle(found.point or memory.centre)
        self._take(f"restart {memory.restarts}", found)
        if found.point is None:
            memory.failures = 10 * tuning.TIRING_MOVES

    def _move(self, forced: bool = False) -> None:
        memory, mover, random, before = self._memory, self._mover, self.effort.random, self.effort.work
        move, kind = (
            self._chosen(memory.of_moves, self._offered()),
            self._chosen(memory.of_kinds, np.ones(len(neighbourhoods.KINDS), bool)),
        )
        name, centre, share = MOVES[move], memory.centre, memory.shares[move, kind]
        if name == "tabu":
            found = mover.tabu(centre)
        elif name == "shake":
            start = np.where(self._setting.model.integer, centre.z, mover.shaken(centre.z, random.random() ** 2))
            found = mover.dive(start, ~self._setting.model.integer, 10 ** random.uniform(-3, -1))
        else:
            free = ~self._setting.model.integer
            if len(self._setting.integers):
                free = self._tools.neighbourhoods.freed(neighbourhoods.KINDS[kind], share, centre.z, random)
            if name == "dive":
                found = mover.dive(
                    mover.shaken(centre.z, 0.2 * free[: self._setting.space.size]), free, 10 ** random.uniform(-3, -1)
                )
            else:
                found = mover.nearby(name, centre, free, forced)
        work, gained = self.effort.work - before, found.point is not None and found.point.is_clearly_better(centre)
        for table, at in ((memory.of_moves, move), (memory.of_kinds, kind))[: 1 if name in ("tabu", "shake") else 2]:
            table *= 0.99
            table[:, at] += gained, work, 1
        easy = found.ended and work < tuning.WORK_PER_MOVE
        factor = 1 if gained and easy else tuning.GROWTH if easy else 1 / tuning.GROWTH
        if name == "dive":
            factor = (
                tuning.GROWTH
                if easy
                and found.point
                and found.point.violation == 0
                and abs(found.point.objective - centre.objective) <= 1e-6 * abs(centre.objective)
                else 1
                if gained
                else 1 / tuning.GROWTH**0.5
            )
        memory.shares[move] *= factor**0.5
        memory.shares[move, kind] *= factor**0.5
        np.clip(memory.shares, 0.01, 1, out=memory.shares)
        memory.moves, memory.failures = memory.moves + 1, 0 if gained else memory.failures + 1
        if forced and found.point is not None and found.point.violation == 0:
            memory.centre = found.point
        self._take(
            f"{name} / {neighbourhoods.KINDS[kind]} {share:.2f} {'F' * forced}{'+' * gained}{'' if found.ended else ' open'}",
            found,
        )

    def _offered(self) -> np.ndarray:
        setting = self._setting
        hard, discrete = setting.hard.any(), len(setting.integers) > 0
        offered = {
            "envelope": discrete,
            "dive": discrete and hard,
            "tabu": self._tools.quadratic is not None,
            "shake": hard or not discrete,
        }
        return np.array([offered.get(name, hard) for name in MOVES])

    def _chosen(self, table: Floats, offered: np.ndarray) -> int:
        """Thompson sampling of the gains for a unit of work."""
        gains, work, _ = table
        rates = self.effort.random.gamma(gains + 0.7) / (work + 0.5 * tuning.WORK_PER_MOVE)
        return int(np.argmax(np.where(offered, rates, -1)))

    def _take(self, name: str, found: Found) -> None:
        self.moves += 1
        if os.environ.get("TRACE"):
            print(
                f"{time.process_time():6.2f} w{self.effort.work:6.2f} {name:45}",
                found.point and f"{found.point.objective:.7g} {found.point.violation:.1e}",
                f"  best {self.best.objective:.7g} {self.best.violation:.0e}",
                len(self._mover.tangents.term),
                flush=True,
            )
        if found.point is not None:
            if found.point.rank <= self._memory.centre.rank:
                self._memory.centre = found.point
            if found.point.rank < self.best.rank:
                self.best = found.point
