"""`prove=True`: SCIP runs beside a solve, gets its best points, and gives back points and a bound.

Its points are polished and scored by the user's functions, and its bound is checked, as the MIP search's are.
"""

import dataclasses
import functools
import importlib.util
import time
import warnings

import numpy as np

from jaxeda.core.arrays import on_host
from jaxeda.methods import mip
from jaxeda.methods.mip import Point, PresolvedModel
from jaxeda.methods.scip import process as scip
from jaxeda.model.traced import TracedFunctions
from jaxeda.run import history, host_model
from jaxeda.run.lockstep import CHUNK_SECONDS
from jaxeda.run.plan import Plan
from jaxeda.run.runs import Runs
from jaxeda.run.search import Search, Turn, Watch
from jaxeda.search import cost_model
from jaxeda.search.base import GAP
from jaxeda.search.order import clearly_better
from jaxeda.symbolic.lifted import Lifted
from jaxeda.symbolic.survey import survey

_SECONDS_TO_POLISH = 0.3  # Past the time limit.
_SECONDS_TO_REFUTE = 5


def with_scip(plan: Plan) -> Plan:
    """`plan` with SCIP beside its other searches, or as it is, with a warning that says why. Call it in float64."""
    if plan.name == "enumeration":
        return plan
    if plan.model.functions.is_called_from_outside:
        cause = "the model is a black box"
    elif importlib.util.find_spec("pyscipopt") is None:
        cause = "it is not installed: pip install pyscipopt"
    elif (lifted := plan.lifted or _lifted(plan)) is None:
        is_late = time.perf_counter() >= plan.deadline
        cause = "the time ran out first" if is_late else "the model does not read as algebra that it can take"
    else:
        with on_host():
            presolved = PresolvedModel(lifted, host_model.of(plan.model, None))
        if scip.is_well_scaled(presolved):
            return dataclasses.replace(plan, searches=(*plan.searches, functools.partial(Prover, presolved)))
        cause = "the model has numbers too small or too large for its tolerances"
    warnings.warn(f"SCIP is not asked for a proof, since {cause}", stacklevel=3)
    return plan


def _lifted(plan: Plan) -> Lifted | None:
    model, functions = plan.model, plan.model.functions
    if isinstance(functions, TracedFunctions) and cost_model.is_large(model) and survey(functions, model.data) is None:
        return None
    return host_model.read(model, plan.deadline).lifted(model, plan.deadline)


class Prover(Search):
    """It needs no turns, since SCIP works meanwhile."""

    def __init__(self, presolved: PresolvedModel, plan: Plan, runs: Runs) -> None:
        super().__init__(runs)
        self._plan, self._presolved = plan, presolved
        self._best = self._given = Point(np.zeros(0), np.inf, np.inf)
        self._scip, self._has_stopped_the_search = scip.Scip(presolved), False
        self._upheld, self._is_refuted, self._began = -np.inf, False, time.perf_counter()

    def due(self, own: slice) -> None:
        return None

    def advance(self, turn: Turn) -> None:
        self.meanwhile()

    def close(self) -> None:
        self._scip.close()

    def meanwhile(self) -> None:
        """SCIP can prove what is false, and a better point is the best check of that. So a young search goes on."""
        runs, is_settled = self.runs, self._exchange(0)
        if is_settled and runs.stopped != "interrupted" and time.perf_counter() > self._began + _SECONDS_TO_REFUTE:
            runs.stopped, self._has_stopped_the_search = "interrupted", True

    def conclude(self, watch: Watch) -> None:
        """Wait for the proof, the time limit or Ctrl-C, and hand over what SCIP has found."""
        runs, state, deadline = self.runs, self.runs.state, self._plan.deadline
        runs.log.begin("waiting for SCIP")
        runs.stopped = None if self._has_stopped_the_search else runs.stopped
        try:
            is_settled = self._exchange(0)
            while not (is_settled or runs.stopped == "interrupted" or self._scip.has_ended or self._is_refuted):
                if (seconds := deadline - time.perf_counter()) <= 0:
                    runs.stopped, state.done[:] = "time_limit", False  # type: ignore[index]
                    break
                is_settled = self._exchange(min(seconds, CHUNK_SECONDS))
                watch()
        except KeyboardInterrupt:
            runs.stopped, is_settled = "interrupted", False
        if runs.stopped == "interrupted" or is_settled:
            state.done[:] = is_settled  # type: ignore[index]
        if self._scip.has_failed:
            warnings.warn("SCIP ended with an error, and gives no bound", stacklevel=3)
        else:
            self._check()
            state.bound[:] = np.maximum(state.bound, self._upheld)  # type: ignore[index]
        self._hand_over()

    def _hand_over(self) -> None:
        runs, best, at = self.runs, self._best, self.runs.leader
        own = runs.state.best
        if best.violation == 0:
            runs.resolution = self._presolved.resolution(best)
        if best.rank < (float(own.violation[at]), float(own.objective[at])):
            own.x[at], own.objective[at], own.violation[at] = best.z[: own.x.shape[1]], best.objective, best.violation  # type: ignore[index]
            history.record_all(runs.history, runs.state)

    def _exchange(self, seconds: float) -> bool:
        """Returns whether the solve needs nothing more."""
        runs, presolved, at = self.runs, self._presolved, self.runs.leader
        x, objective, violation = (part[at] for part in runs.state.best)
        with on_host():
            if (float(violation), float(objective)) < self._best.rank:
                self._best = Point(presolved.columns_at(np.asarray(x)), float(objective), float(violation))
            if self._best.violation == 0 and clearly_better(self._best, self._given):
                self._scip.give(self._best)
                self._given = self._best
            found = self._scip.news(seconds)
            if found and clearly_better(Point(found[1], found[0], 0), self._best):
                self._best = min(
                    self._best,
                    mip.polished(presolved, found[1], self._plan.deadline + _SECONDS_TO_POLISH),
                    key=lambda point: point.rank,
                )
                runs.news = min(runs.news, self._best.rank)
        runs.report("SCIP", self._bound if self._bound < np.inf else -np.inf)
        if self._closes(self._bound):
            self._check()
        is_enough = self._best.rank <= (0, self._plan.target)
        return is_enough or self._closes(max(self._upheld, float(runs.state.bound.max())))

    @property
    def _bound(self) -> float:
        """SCIP's, or what the ranges give if that is more, as it is for a sum of squares that reaches 0."""
        if self._is_refuted or self._scip.bound == -np.inf:
            return -np.inf
        return max(self._scip.bound, self._presolved.least_within(self._presolved.box))

    def _closes(self, bound: float) -> bool:
        return bound == np.inf or self._presolved.is_closed(self._best, bound, GAP)

    def _check(self) -> None:
        """If SCIP's bound fails the check, none of its bounds counts."""
        is_passed = self._best.violation == 0 and self._best.objective < self._upheld
        if ((bound := self._bound) > self._upheld or is_passed) and len(self._best.z):
            objection, self._best = mip.checked(self._presolved, self._best, bound)
            self._upheld, self._is_refuted = -np.inf if objection else bound, bool(objection)
            if objection:
                warnings.warn(f"SCIP's bound was withdrawn, since {objection}", stacklevel=2)
