"""A worker runs one primal heuristic after another around its incumbent, and restarts when they stall."""

import copy
import dataclasses

import numpy as np

from jaxeda.methods.mip import nlp_tree, tuning
from jaxeda.methods.mip.effort import Effort
from jaxeda.methods.mip.neighbourhoods import KINDS
from jaxeda.methods.mip.presolved import Point
from jaxeda.methods.mip.state import HEURISTICS, LNS_HEURISTICS, WorkerState
from jaxeda.methods.mip.subproblems import Found, Structure, Subproblems
from jaxeda.search.order import clearly_better

_QUBO_HEURISTICS = "tabu", "anneal"


class Worker:
    """One round of a worker. `best` is the best point that it knows of, and `bound` what it has proved."""

    def __init__(self, structure: Structure, state: WorkerState, best: Point, bound: float, effort: Effort) -> None:
        self._structure, self._presolved, self.effort = structure, structure.presolved, effort
        self._state = copy.deepcopy(state)
        self.best, self.bound, self.attempts, self.exhausted = best, bound, 0, False
        self.found_by = "the last round"
        self.finished = False  # Whether there is nothing more to find, though that is not proved.
        self._subproblems = Subproblems(
            structure, effort, self._presolved.cutter.added(state.tangents, best.z), state.tried
        )

    @property
    def state(self) -> WorkerState:
        return dataclasses.replace(self._state, tangents=self._subproblems.tangents, tried=self._subproblems.tried)

    def solve_root(self, quota: float) -> None:
        """The first round: the relaxation, first tangents, and a first point."""
        presolved, subproblems = self._presolved, self._subproblems
        subproblems.tangents = presolved.cutter.first()
        if self._structure.quadratic is not None:
            self._take(subproblems.search_qubo("tabu", self.best), "tabu")
            return
        if nlp_tree.suits(presolved):
            self.best, self.finished = nlp_tree.search(presolved, self.effort, self.best)
            self.found_by = "NLP branch and bound"
            return
        if not len(presolved.integers):
            self._take(
                subproblems.dive(self.best.z, np.ones(len(self.best.z), bool), tuning.RESTART_BARRIER), "NLP solve"
            )
        elif len(presolved.cutter):
            subproblems.solve_relaxation(presolved.box, self.best.z)
        if presolved.has_slow_masters and len(presolved.integers):
            return
        bound = subproblems.cut_root() if len(presolved.integers) and not presolved.has_many_products else -np.inf
        if presolved.is_provable and not presolved.has_many_products:
            self.bound = bound
            self.prove(quota, gap_is_small=False, quickly=True)
        else:
            self._restart()

    def dive_from_root(self) -> None:
        """The other worker's first round, where masters alone may find nothing."""
        is_hard = self._presolved.nonconvex.any() or self._presolved.has_slow_masters
        if is_hard and len(self._presolved.integers) and self.effort.options.opening_dive:
            self._restart(perturbed=False)

    def prove(self, quota: float, gap_is_small: bool, quickly: bool = False) -> None:
        """Outer approximation: the whole master, again and again, with the tangents at the points that it gives."""
        per_node = self._state.work_per_node
        if self._presolved.has_slow_masters and self.bound == -np.inf:
            self.bound = self._subproblems.cut_root()
        while self._goes_on(quota) and not self._is_closed():
            work, known = self.effort.work, (self.best.rank, self._subproblems.tangents.slope.tobytes())
            nodes = int(max((quota - work) / per_node[-1] if per_node[-1] else 0, tuning.FIRST_NODES))
            tolerant = self._is_tolerant()
            found = self._subproblems.solve_master(
                self.best, tolerant, nodes, quickly, np.inf if gap_is_small else tuning.TIME_FOR_THE_WHOLE
            )
            self._take(found, "outer approximation")
            self.bound = max(self.bound, found.bound)
            if not found.ended:
                per_node[-1] = (self.effort.work - work) / max(found.nodes, tuning.FIRST_NODES)
                if found.nodes:
                    return
            is_unchanged = known == (self.best.rank, self._subproblems.tangents.slope.tobytes())
            if is_unchanged and tolerant == self._is_tolerant():
                self.exhausted = True
                return

    def diversify(self, quota: float) -> None:
        """Descend from one fresh start after another."""
        while self._goes_on(quota):
            if self._has_stalled():
                self._restart()
            else:
                self._try_heuristic()

    def intensify(self, quota: float, best_changed: bool) -> None:
        """Search around the best point. `best_changed` says that it has changed since the last round."""
        if best_changed or self._state.incumbent.violation > self.best.violation == 0:
            self._set_incumbent(self.best)
        while self._goes_on(quota):
            if self.best.violation > 0 and self._has_stalled():
                self._restart()
            else:
                self._try_heuristic()

    def _goes_on(self, quota: float) -> bool:
        reached = self.best.violation == 0 and self.best.objective <= self.effort.limits.target
        return self.effort.work < quota and self.effort.left > 100 and not (reached or self.effort.is_stopped())

    def _is_closed(self) -> bool:
        return self._presolved.is_closed(self.best, self.bound, tuning.GAP_TO_CLOSE)

    def _is_tolerant(self) -> bool:
        """Whether the master allows for the feasibility tolerance. Once the gap is tiny it does not, since near an
        objective of 0 what that tolerance is worth would keep the gap open."""
        gap = self.best.objective - self.bound
        return not (self.best.violation == 0 and gap <= tuning.TRACE * self._presolved.unit)

    def _has_stalled(self) -> bool:
        state = self._state
        if state.incumbent.violation > 0:
            return max(state.failures, state.attempts * (self.best.violation == 0)) >= tuning.STALL_LIMIT // 2
        return state.failures >= tuning.STALL_LIMIT + min(state.attempts - state.failures, 3 * tuning.STALL_LIMIT) // 2

    def _set_incumbent(self, incumbent: Point) -> None:
        self._state.incumbent, self._state.attempts, self._state.failures = incumbent, 0, 0

    def _restart(self, perturbed: bool = True) -> None:
        state, subproblems, everything = self._state, self._subproblems, np.ones(len(self.best.z), bool)
        state.restarts += 1
        start = subproblems.perturbed(self.best.z, self.effort.random.random() * perturbed)
        if perturbed and state.restarts == 2 and self.effort.options.starts_in_the_middle:
            start = subproblems.middle()
        if self._structure.quadratic is not None:
            how = self._choose(self._applicable(_QUBO_HEURISTICS))
            found = subproblems.search_qubo(how, self.best._replace(violation=np.inf))
        elif state.restarts % 2 and len(self._presolved.integers):
            how = "master problem"
            found = subproblems.solve_master_for_new_point(self.best, start, tuning.FIRST_NODES * state.restarts // 2)
        else:
            how, work = "dive", tuning.WORK_PER_DIVE * state.restarts / 2
            found = subproblems.dive(start, everything, tuning.RESTART_BARRIER, work)
        self._set_incumbent(found.point or state.incumbent)
        self._take(found, how)
        if found.point is None:
            state.failures = 10 * tuning.STALL_LIMIT

    def _try_heuristic(self) -> None:
        """Run one heuristic, and learn what size the next neighbourhood should have."""
        state, before, incumbent = self._state, self.effort.work, self._state.incumbent
        name, kind = self._choose(self._applicable(HEURISTICS)), self._choose(KINDS)
        heuristic, at = HEURISTICS.index(name), KINDS.index(kind)
        found = self._run_heuristic(name, kind, state.shares[heuristic, at])
        work, gained = self.effort.work - before, found.point is not None and clearly_better(found.point, incumbent)
        if found.nodes >= tuning.LEAST_NODES:
            state.work_per_node[heuristic] = work / found.nodes
        growth = self.effort.options.growth ** (_growth(name, found, incumbent, gained, work) / 2)
        state.shares[heuristic] *= growth
        state.shares[heuristic, at] *= growth
        np.clip(state.shares, tuning.LEAST_FREED, 1, out=state.shares)
        state.attempts, state.failures = state.attempts + 1, 0 if gained else state.failures + 1
        self._take(found, f"LNS ({name})" if name in LNS_HEURISTICS else name)

    def _run_heuristic(self, name: str, kind: str, share: float) -> Found:
        presolved, subproblems, random = self._presolved, self._subproblems, self.effort.random
        incumbent = self._state.incumbent
        free, barrier = ~presolved.model.integer, 10 ** random.uniform(-3, -1)
        if name in _QUBO_HEURISTICS:
            return subproblems.search_qubo(name, incumbent)
        if name == "multistart":
            return subproblems.dive(subproblems.perturbed(incumbent.z, random.random() ** 2), free, barrier)
        if len(presolved.integers):
            free = self._structure.neighbourhoods.freed(kind, share, incumbent.z, random)
        if name == "dive":
            start = subproblems.perturbed(incumbent.z, 0.2 * free[: presolved.space.size])
            return subproblems.dive(start, free, barrier)
        per_node = self._state.work_per_node[HEURISTICS.index(name)]
        nodes = 2 * tuning.WORK_PER_ATTEMPT / per_node if per_node else tuning.FIRST_NODES
        nodes = int(np.clip(nodes, tuning.LEAST_NODES, tuning.MOST_NODES))
        return subproblems.solve_sub_mip(name, incumbent, free, nodes)

    def _applicable(self, names: tuple[str, ...]) -> tuple[str, ...]:
        presolved, quadratic = self._presolved, self._structure.quadratic
        nonconvex, discrete = presolved.nonconvex.any(), len(presolved.integers) > 0
        suits = {
            "envelope": discrete,
            "dive": discrete
            and (nonconvex or presolved.has_slow_masters or (presolved.has_many_products and quadratic is None)),
            "multistart": not discrete,
            "tabu": quadratic is not None,
            "anneal": self._structure.anneals,
        }
        return tuple(name for name in names if suits.get(name, nonconvex))

    def _choose(self, names: tuple[str, ...]) -> str:
        """At random, which does as well as favouring those that have paid."""
        names = tuple(name for name in names if name not in self.effort.options.without) or names
        return names[self.effort.random.integers(len(names))]

    def _take(self, found: Found, source: str) -> None:
        self.attempts += 1
        if found.point is not None:
            if found.point.rank <= self._state.incumbent.rank:
                self._state.incumbent = found.point
            if found.point.rank < self.best.rank:
                self.best, self.found_by = found.point, source


def _growth(name: str, found: Found, incumbent: Point, gained: bool, work: float) -> float:
    """The power by which a neighbourhood grows: above 0 if it was easy and gave nothing, below if it was too much."""
    easy, trivial = found.ended and work < 1.5 * tuning.WORK_PER_ATTEMPT, work < tuning.WORK_PER_ATTEMPT / 8
    if name != "dive":
        return -1 if not easy else 0 if gained else 1 + trivial
    came_back = found.point is not None and not (gained or clearly_better(incumbent, found.point))
    return 1 if easy and came_back else 0 if gained else -0.5
