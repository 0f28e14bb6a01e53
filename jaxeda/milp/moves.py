"""The moves of a searcher. Each solves a master or some local problems, and gives the best point that it met."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxeda.algebra import presolve
from jaxeda.algebra.linear import Box, Flags, LinearRows
from jaxeda.local import sparse
from jaxeda.milp import annealing, diving, highs, polishing, tabu, tuning
from jaxeda.milp.effort import Effort
from jaxeda.milp.highs import Answer
from jaxeda.milp.master import Master
from jaxeda.milp.neighbourhoods import Neighbourhoods
from jaxeda.milp.setting import Point, Setting
from jaxeda.milp.tangents import Tangents
from jaxeda.model.variables import Floats


class Tools:
    """What moves need beside the setting, each made when it is first wanted."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting

    @functools.cached_property
    def neighbourhoods(self) -> Neighbourhoods:
        return Neighbourhoods(self.setting)

    @functools.cached_property
    def quadratic(self) -> tabu.Quadratic | None:
        return tabu.quadratic_of(self.setting)

    @functools.cached_property
    def anneals(self) -> bool:
        return self.quadratic is not None and annealing.suits(self.quadratic)


class Found(NamedTuple):
    point: Point | None
    ended: bool = True  # Whether the master searched all of its tree.
    bound: float = -np.inf
    nodes: int = 0


class Mover:
    """`tangents` grow with each point met. `tried` has the integers of the last few."""

    def __init__(self, tools: Tools, effort: Effort, tangents: Tangents, tried: Floats) -> None:
        self._tools, self._setting, self._effort, self._random = tools, tools.setting, effort, effort.random
        self.tangents, self.tried = tangents, tried

    def relaxed(
        self, box: Box, z: Floats, barrier: float = tuning.ROAMING_BARRIER, most: int = tuning.MOST_ITERATIONS
    ) -> Floats:
        manner = sparse.Manner(barrier, sparse.ROUGH, most_iterations=most)
        z = polishing.locally_best(self._setting, self._effort, box, z, manner)[0]
        self.tangents = self._setting.cutter.added(self.tangents, z)
        return z

    def cut_root(self) -> float:
        """Add tangents where the linear relaxation needs them, while they raise it. Returns its bound."""
        setting, bound, late = self._setting, -np.inf, self._effort.work + tuning.WORK_FOR_CUTTING
        for _ in range(tuning.MOST_CUTTING_ROUNDS if len(setting.cutter) else 0):
            milp = self._enveloped(setting.box, setting.is_provable).milp()
            answer = highs.solved(
                milp._replace(integer=np.zeros_like(milp.integer)), self._effort, objective_size=np.inf
            )
            if not answer.points:
                break
            self.tangents = setting.cutter.added(self.tangents, answer.points[0], needed=True)
            bound, before = answer.bound, bound
            if bound - before <= 1e-3 * abs(bound) or self._effort.work > late:
                break
        return self._with_offset(bound)

    def whole(self, best: Point, tolerant: bool, nodes: int, quickly: bool, share_of_time: float) -> Found:
        """The master of the whole model, for a point better than `best`."""
        setting, box, cutoff = self._setting, self._below(best), best.objective if best.violation == 0 else np.inf
        exactly = None if tolerant else presolve.narrowed(setting.model, setting.rows.one_sided(), box)
        by_ranges = min(setting.least_within(exactly or box), cutoff)
        answer = highs.solved(
            self._enveloped(box, tolerant).milp(),
            self._effort,
            nodes,
            cutoff - setting.model.offset,
            2e-6,
            quickly,
            share_of_time,
            abs(cutoff),
        )
        bound = max(self._with_offset(answer.bound), by_ranges)
        return Found(self._best_of(answer, tuning.POINTS_POLISHED), answer.ended, bound, answer.nodes)

    def afresh(self, best: Point, z: Floats, nodes: int) -> Found:
        """The master of the whole model, for a point not yet tried. Very many products get their tangents at `z`."""
        setting, box = self._setting, self._below(best)
        master = self._master(box, roughly=setting.is_heavy)
        if setting.is_heavy:
            master.linearise(z, self._price)
        else:
            master.envelop()
        self._avoid_the_tried(master, box)
        answer = highs.solved(
            master.milp(),
            self._effort,
            nodes,
            gap=0.01,
            quickly=setting.is_heavy,
            share_of_time=tuning.TIME_FOR_A_PART if setting.is_heavy else tuning.TIME_FOR_THE_WHOLE,
        )
        return Found(self._best_of(answer, tuning.POINTS_POLISHED))

    def nearby(self, how: str, centre: Point, free: Flags, nodes: int) -> Found:
        """A master in which only the `free` columns change, for a point better than `centre`.

        `how` says what becomes of the hard terms: an "envelope", a "cover" that is fixed, a cover in a "small box",
        or their "tangent".
        """
        setting, z, feasible = self._setting, centre.z, centre.violation == 0
        box = polishing.narrowed(setting, self._effort, self._near(how, setting.box.fixing(~free, z), z))
        if box is None:
            return Found(None)
        to_beat, cutoff = centre.objective if feasible else np.inf, np.inf
        if feasible:
            box = (
                presolve.narrowed(setting.model, setting.below(to_beat, setting.one_sided), box, setting.slivers) or box
            )
            cutoff = to_beat - setting.model.offset - 1e-6 * abs(to_beat - setting.model.offset)
        roughly = setting.work_of_products(box) > 1
        master, how = self._master(box, roughly), "tangent" if roughly else how
        if how in ("tangent", "cover"):
            master.linearise(z, None if feasible else self._price)
        else:
            master.envelop()
        if how != "cover" and master.loose.any():
            self._avoid_the_tried(master, box)
            binaries = np.flatnonzero(setting.model.integer & (box.upper - box.lower == 1))
            if how == "tangent" and feasible and len(binaries):  # A tangent holds only nearby.
                master.keep_apart(binaries, np.clip(z, *box)[binaries], 0, 2 ** int(self._random.integers(1, 5)))
        gap = 1e-5 if setting.is_provable else 1e-3
        answer = highs.solved(
            master.milp(), self._effort, nodes, cutoff, gap, quickly=True, share_of_time=tuning.TIME_FOR_A_PART
        )
        return Found(self._best_of(answer, 1, to_beat), answer.ended, nodes=answer.nodes)

    def dive(self, z: Floats, free: Flags, barrier: float, work: float = tuning.WORK_PER_DIVE) -> Found:
        """Relax the free integers, and round them a few at a time."""
        setting, box = self._setting, self._setting.box.fixing(~free, z)
        box = polishing.narrowed(setting, self._effort, box) or box
        if box.fixed[setting.integers].all():
            return Found(self._polished(np.clip(z, *box), barrier))
        z = diving.dived(setting, self._effort, self.relaxed, box, self.relaxed(box, z, barrier), work)
        return Found(self._polished(z, tuning.POLISHING_BARRIER))

    def among_binaries(self, how: str, centre: Point) -> Found:
        """A "tabu" search or an "anneal"."""
        problem, z, search = self._tools.quadratic, centre.z.copy(), tabu if how == "tabu" else annealing
        assert problem is not None
        z[problem.columns] = search.searched(
            problem, self._effort, z[problem.columns] if centre.violation == 0 else None
        )
        return Found(self._polished(z, tuning.ROAMING_BARRIER))

    def middle(self) -> Floats:
        lower, upper = self._setting.box.at(np.arange(self._setting.space.size))
        return self._setting.columns_at(np.where(upper - lower < 1e6, (lower + upper) / 2, np.clip(1, lower, upper)))

    def shaken(self, z: Floats, share: Any) -> Floats:
        """With this share of the variables drawn anew."""
        space, (lower, upper) = self._setting.space, self._setting.box.at(np.arange(self._setting.space.size))
        x = z[: space.size]
        reach = np.abs(x) + np.median(np.abs(x)) + 1
        drawn = self._random.uniform(
            np.where(lower > -1e6, lower, np.minimum(x, upper) - reach),
            np.where(upper < 1e6, upper, np.maximum(x, lower) + reach),
        )
        return self._setting.columns_at(np.where(self._random.random(space.size) < share, drawn, x))

    @property
    def _price(self) -> float:
        """Of leaving a tangent plane."""
        return float(1e3 * np.abs(self._setting.model.cost).max() + 1)

    def _with_offset(self, bound: float) -> float:
        """A master's bound as one on the objective. That a master has no point at all is not taken on trust."""
        offset = self._setting.model.offset
        return -np.inf if bound == np.inf else bound + offset - 1e-14 * abs(offset)

    def _below(self, best: Point) -> Box:
        """A box with every point that is no worse."""
        setting = self._setting
        if best.violation > 0:
            return setting.box
        return (
            presolve.narrowed(setting.model, setting.below(best.objective, setting.one_sided), setting.box)
            or setting.box
        )

    def _near(self, how: str, box: Box, z: Floats) -> Box:
        """`box`, with a cover of the hard terms held near `z`."""
        if how == "envelope":
            return box
        model = self._setting.model
        cover = self._tools.neighbourhoods.cover(self._random) & ~model.is_term
        share = 0 if how == "cover" else np.exp(self._random.uniform(*np.log(tuning.REACHES[how])))
        reach = share * np.minimum(box.upper - box.lower, 10 * np.abs(z) + np.median(np.abs(z[cover])) + 1)
        reach, inside = np.where(model.whole, np.ceil(reach), reach), np.clip(z, *box)
        return Box(*np.where(cover, np.clip([inside - reach, inside + reach], *box), box))

    def _master(self, box: Box, roughly: bool = False, rows: LinearRows | None = None) -> Master:
        setting = self._setting
        master = Master(setting.model, rows or setting.rows, box, setting.sides, roughly)
        master.add(setting.cutter.rows(self.tangents, box))
        self._effort.of_arrays(1500, 100 * setting.entries)
        return master

    def _enveloped(self, box: Box, tolerant: bool) -> Master:
        master = self._master(box, rows=self._setting.rows_within(box, tolerant))
        master.envelop()
        return master

    def _avoid_the_tried(self, master: Master, box: Box) -> None:
        integers = self._setting.integers
        low, high = box.at(integers)
        if np.all(high - low <= 1) and np.any(binary := high > low):
            for values in self.tried[np.all((low <= self.tried) & (self.tried <= high), axis=1)]:
                master.keep_apart(integers[binary], values[binary], 1)

    def _best_of(self, answer: Answer, count: int, cutoff: float = np.inf) -> Point | None:
        setting, points = self._setting, []
        for z in answer.points[: 2 * count]:
            self.tangents = setting.cutter.added(self.tangents, z, needed=True)
        for z in answer.points[:count]:
            z = z[: len(setting.model.cost)]
            points.append(self._polished(z, tuning.POLISHING_BARRIER, np.inf if setting.is_provable else cutoff))
        return min(points, key=lambda point: point.rank, default=None)

    def _polished(self, z: Floats, barrier: float, cutoff: float = np.inf) -> Point:
        setting = self._setting
        # A master's columns for loose terms may be far from what its variables give.
        start = np.where(setting.model.integer, z, setting.columns_at(z[: setting.model.variables]))
        point = polishing.polished(setting, self._effort, start, barrier, cutoff)
        self.tangents = setting.cutter.added(self.tangents, point.z)
        self.tried = np.vstack([np.round(z[setting.integers]), self.tried])[: tuning.REMEMBERED]
        return point
