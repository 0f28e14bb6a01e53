"""Monotonic basin hopping (Leary 2000): disturb a local optimum, descend, and move there only if that is better.

A chain that has stalled starts again. The two kinds of move, and the two local solves, get work by what they gain.
"""

import dataclasses
import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeda.core.arrays import on_host
from jaxeda.methods.hopping import descents, moves, smooth
from jaxeda.model.model import Model
from jaxeda.model.variables import Floats
from jaxeda.run import rivals
from jaxeda.run.plan import Plan
from jaxeda.run.rivals import Gain, Limits, Rival, notably_better
from jaxeda.search import order, scoring
from jaxeda.search.options import HybridOptions, options_of
from jaxeda.search.order import Points
from jaxeda.search.schedule import Schedule
from jaxeda.search.stopping import Progress, Rule

_FEWEST_VARIABLES, _MOST_FOR_SQP, _MOST_VARIABLES = 12, 400, 5000  # The last is with bounds alone.
_FEW_FOR_SQP = 35
_FIRST_STARTS, _TO_SCREEN = 5, 2 * moves.MOST_RELOCATED * moves.CANDIDATES
_ROUGH, _EXACT, _PROMISING = 1e-7, 1e-11, 2e-4  # The last is a share of the objective to beat.
_SHAKE, _BY_PENALTIES = 0, 0


@dataclasses.dataclass(frozen=True)
class Options:
    moves: tuple[float, float] = 0.5, 0.5  # The least shares of shaking every variable, and of relocating a few rows.
    solves: tuple[float, float] = 0.5, 0.5  # And of starting with penalties, and with SQP, whose share falls with size.
    returning: float = 0.3  # The share of shakes that are to fall back into their basin.
    stall_limit: int = 60  # Hops, and as many again as the chain's last gain took.


class _Chain(NamedTuple):
    here: Points
    moves: Schedule
    solves: Schedule
    reach: float = 0.07  # Of a shake, as a share of each range.
    number: int = 0
    hops: int = 0
    gained_at: int = 0


def joined(plan: Plan, hybrid: HybridOptions) -> Plan:
    model, n, rows = plan.model, plan.model.space.size, plan.model.inequalities + plan.model.equalities
    fits = _FEWEST_VARIABLES <= n <= (_MOST_FOR_SQP if rows else _MOST_VARIABLES) and n * rows <= smooth.MOST_ENTRIES
    if not (fits and model.space.reals == n and hybrid.global_search and hybrid.local_solves and rivals.may_join(plan)):
        return plan
    return plan.beside(_Hopping, options_of(hybrid, Options)) if model.functions.gradient_mode == "reverse" else plan


def _scored(model: Model, x: Any) -> Points:
    return scoring.evaluate(model, x, jnp.ones(x.shape[1], bool)).points


class _Hopping(Rival):
    name, returns = "basin hopping", 4

    def first(self) -> _Chain:
        return _Chain(order.unscored(np.zeros(self.model.space.size)), Schedule.first(2), Schedule.first(2))

    @functools.cached_property
    def _moves(self) -> moves.Moves:
        return moves.Moves(self.model.space, self.model.functions.encoding, self._scores)  # type: ignore[attr-defined]

    @functools.cached_property
    def _smooth(self) -> smooth.Smooth:
        return smooth.Smooth(self.model, self.program, self._moves.anywhere(np.random.default_rng(0)))

    def _scores(self, x: Floats) -> Any:
        return Points._make(map(np.array, self.program(_scored, "scores", (self.model, x))(self.model, x)))

    def search(self, own: _Chain, best: Points, random: np.random.Generator, limits: Limits) -> Gain:
        gain, rule = Gain(own, best, 0.0, 0), Rule(self.options.stall_limit, times_as_long=1)
        while gain.work < rivals.TURN and not limits.is_stopped():
            chain = gain.own
            self._smooth.begin(limits._replace(evaluations=limits.evaluations - gain.evaluations - _TO_SCREEN - 2))
            is_new = chain.number < _FIRST_STARTS or rule.has_waited(Progress(chain.gained_at, 0, 0), chain.hops)
            try:
                with warnings.catch_warnings(action="ignore"), on_host():
                    gain = self._started(gain, random) if is_new else self._hopped(gain, random)
            except smooth.Over:
                return self._charged(gain)._replace(work=max(gain.work + self._smooth.work, rivals.TURN))
        return gain

    def _started(self, gain: Gain, random: np.random.Generator) -> Gain:
        """The first start is the best point so far, or x0, or else near the middle. Some chains go on from the best."""
        chain, best, x0 = gain.own, gain.best, self.plan.x0
        x = self._moves.anywhere(random, 1 if chain.number % 2 else 0.5 if chain.number else 0.1)
        if not chain.number:
            x = np.asarray(best.x) if best.violation < np.inf else np.where(np.isnan(x0), x, x0)
        found, solves = self._descended(x, chain.solves, order.unscored(x) if chain.number >= _FIRST_STARTS else best)
        is_back = bool(found.violation == 0) and not (notably_better(best, found) or notably_better(found, best))
        gain, number = self._charged(gain, found), chain.number + 1
        here = gain.best if number == _FIRST_STARTS or number % 3 == 1 else found
        chain = _Chain(here, chain.moves, solves, chain.reach, number)
        return gain._replace(own=chain, trials=gain.trials + (not is_back), returns=gain.returns + is_back)

    def _hopped(self, gain: Gain, random: np.random.Generator) -> Gain:
        chain, reach = gain.own, gain.own.reach
        if (kind := int(chain.moves.next(np.array(self.options.moves)))) == _SHAKE:
            x = self._moves.shaken(chain.here.x, reach * random.uniform(0.7, 1.4), random)
        else:
            x = self._moves.relocated(chain.here.x, random)
            self._smooth.evaluations += _TO_SCREEN // 2
            self._smooth.work += _TO_SCREEN // 2 * self._smooth.each
        found, solves = self._descended(x, chain.solves, chain.here)
        if kind == _SHAKE:
            is_back = abs(found.objective - chain.here.objective) <= _PROMISING * abs(chain.here.objective)
            reach = min(reach * 1.15 ** (is_back - self.options.returning), 0.5)
        gained, hops = bool(order.clearly_better(found, chain.here)), chain.hops + 1
        here, earned = chain.here.replaced(gained, found), chain.moves.after(kind, self._smooth.work, gained)
        chain = _Chain(here, earned, solves, reach, chain.number, hops, hops if gained else chain.gained_at)
        return self._charged(gain, found)._replace(own=chain)

    def _descended(self, x: Floats, solves: Schedule, to_beat: Points) -> tuple[Points, Schedule]:
        """Only a descent that comes near `to_beat` is made exact. Any other counts as infeasible."""
        model, has_rows = self._smooth, len(self._smooth.bands) > 0
        exactly = descents.by_sqp if has_rows else descents.by_penalties
        by_size = 1 if self.model.equalities else np.clip((_FEW_FOR_SQP / len(x)) ** 3, 0.05, 1)
        may_be_rough = bool(to_beat.violation == 0 or solves.spent[1] > 0 or not has_rows)
        kind = int(solves.next(np.multiply(self.options.solves, [may_be_rough, has_rows * by_size])))
        z, estimate = (descents.by_penalties if kind == _BY_PENALTIES else exactly)(model, model.lifted(x), _ROUGH)
        found: Any = Points(x, np.float64(estimate), np.float64(np.inf))  # type: ignore[arg-type]
        if to_beat.violation > 0 or estimate <= to_beat.objective + _PROMISING * abs(to_beat.objective):
            x = np.clip(exactly(model, z, _EXACT)[0][: len(x)], self.model.space.lower, self.model.space.upper)
            found = jax.tree.map(lambda part: part[..., 0], self._scores(x[:, None]))
        return found, solves.after(kind, model.work, found.violation == 0 and order.clearly_better(found, to_beat))

    def _charged(self, gain: Gain, found: Points | None = None) -> Gain:
        best = gain.best if found is None else gain.best.replaced(order.better(found, gain.best), found)
        return gain._replace(
            best=best, work=gain.work + self._smooth.work, evaluations=gain.evaluations + self._smooth.evaluations + 1
        )
