"""Take turns between a run of the hybrid and its partner, and trade their best points.

A turn comes at a generation that counted work decides, not the clock, so a solve repeats and resumes exactly.
"""

import dataclasses
import functools
import logging
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxeda.algorithms.base import GAP, State
from jaxeda.arrays import on_host
from jaxeda.hybrid import pace
from jaxeda.milp import tuning
from jaxeda.milp.availability import has_highs
from jaxeda.milp.effort import Limits
from jaxeda.milp.setting import Point, Setting
from jaxeda.milp.standing import Standing, first_standing
from jaxeda.runtime import history, host_model
from jaxeda.runtime.runs import Runs, Turns, put, run_of
from jaxeda.runtime.task import Task

if TYPE_CHECKING:
    from jaxeda.milp.partner import Partner


class Partnership:
    """The first run has a partner. So has every run of a large model, on which the hybrid itself only waits."""

    def __init__(self, task: Task, runs: Runs, time_limit: float | None) -> None:
        assert task.lifted is not None
        self._task, self._runs = task, runs
        self._patience = float(task.algorithm.patience)  # type: ignore[attr-defined]
        with on_host():
            self._setting = Setting(task.lifted, host_model.of(task.model, None))
        # One slow master must not use up a time limit. That lets the clock decide, which an exact resume forbids.
        self._seconds = np.inf if time_limit is None or runs.resumable else max(time_limit, tuning.LEAST_TIME_TO_SHARE)
        self._upheld: set[float] = set()  # Bounds that have passed their check.
        self._cut_short: dict[int, tuple[Standing, int]] = {}
        # The lanes know nothing of a jump's other side, where a master sees a binary.
        due = (
            1
            if task.waits or self._setting.is_provable or len(self._setting.jumps)
            else self._generation_at(tuning.HEAD_START)
        )
        runs.turns = dict.fromkeys(
            range(len(task.keys) if task.waits else 1), Turns(first_standing(self._setting), due)
        )

    def turn(self, run: int, state: State, deadline: float, meanwhile: Callable[[], None]) -> State:
        """The run's `state` after one round of its partner. If that is cut short, `conclude` has what it found."""
        runs, halt = self._runs, threading.Event()
        standing = runs.turns[run].standing
        allowance = self._allowance(state, runs.turns[run].spent)
        if allowance < tuning.LEAST_ALLOWANCE or self._is_over(standing, state) or not has_highs():
            runs.turns[run] = runs.turns[run]._replace(over=True)
            return state._replace(done=state.done | self._task.waits)

        def watch(best: Point) -> None:
            runs.news = best.rank
            meanwhile()
            if runs.stopped == "interrupted":
                halt.set()

        given = self._best_of(state)
        limits = Limits(allowance, float(state.target), deadline, halt, self._seconds)
        standing, spent = self._partner.round(standing, given, self._task.keys[run].tolist(), limits, watch)
        if halt.is_set() or time.perf_counter() >= deadline:
            runs.stopped = "interrupted" if halt.is_set() else runs.stopped
            self._cut_short[run] = standing, spent
            return state
        if self._setting.is_closed(standing.best, standing.bound, GAP):
            standing = self._checked(standing)
        share = tuning.SHARE_IF_PROVABLE if self._setting.is_provable else self._share_if_hard(state)
        due = 0 if self._task.waits else self._generation_at(standing.work / share)
        runs.turns[run] = Turns(standing, max(due, int(state.generation) + 1), runs.turns[run].spent + spent)
        return self._given_back(state, standing, spent)

    def conclude(self) -> None:
        """Hand over what rounds had found when they were cut short, and check each bound that is to be reported.

        To resume exactly, no checkpoint may hold any of this.
        """
        runs = self._runs
        for run, turns in runs.turns.items():
            state = run_of(runs.state, run)
            standing, spent = self._cut_short.get(run, (turns.standing, 0))
            if run in self._cut_short or standing.bound > -np.inf:
                best = min(self._best_of(state), standing.best, key=lambda point: point.rank)
                standing = self._checked(dataclasses.replace(standing, best=best))
                put(runs.state, run, state := self._given_back(state, standing, spent))
                history.record(runs.history[run], state)
        if np.any(runs.state.bound > -np.inf):
            best = np.lexsort((runs.state.best.objective, runs.state.best.violation))[0]
            runs.resolution = self._setting.resolution(self._best_of(run_of(runs.state, best)))

    def _checked(self, standing: Standing) -> Standing:
        """If its bound fails the check, it has none and seeks no other."""
        if standing.bound == -np.inf or standing.bound in self._upheld:
            return standing
        from jaxeda.milp import proof_check  # SciPy's sparse matrices take a while to import.

        with on_host():
            objection, best = proof_check.checked(
                self._setting, standing.memories[0].tangents, standing.best, standing.bound
            )
        if not objection:
            self._upheld.add(standing.bound)
            return standing
        logging.getLogger("jaxeda").info("A bound was withdrawn, since %s.", objection)
        return dataclasses.replace(standing, best=best, bound=-np.inf, proving=False)

    def _best_of(self, state: State) -> Point:
        with on_host():
            z = self._setting.columns_at(np.asarray(state.best.x))
        return Point(z, float(state.best.objective), float(state.best.violation))

    def _is_closed(self, state: State) -> bool:
        return bool(state.bound > -np.inf) and self._setting.is_closed(self._best_of(state), float(state.bound), GAP)

    @functools.cached_property
    def _partner(self) -> "Partner":
        from jaxeda.milp.partner import Partner  # HiGHS and SciPy's sparse matrices take a while to import.

        return Partner(self._setting)

    def _share_if_hard(self, state: State) -> float:
        """With few variables and a feasible point, the lanes seldom need help."""
        by_size = max(tuning.SHARE_PER_VARIABLE * self._task.model.space.size, tuning.LEAST_SHARE)
        return tuning.SHARE_IF_HARD if state.best.violation > 0 else min(by_size, tuning.SHARE_IF_HARD)

    def _generation_at(self, work: float) -> int:
        return pace.steps_for(work, self._task.algorithm, self._task.model, self._task.numpy_generations)

    def _allowance(self, state: State, spent: int) -> int:
        left = int(state.budget - state.evaluations)
        return left if self._task.waits else min(left, int(tuning.SHARE_OF_BUDGET * state.budget) - spent)

    def _is_over(self, standing: Standing, state: State) -> bool:
        task, setting = self._task, self._setting
        if self._is_closed(state) or state.is_enough or standing.finished:
            return True
        if not state.done:
            return standing.has_given_up(len(setting.integers), self._patience)
        # The hybrid has stopped. A first point, or a proof that may be near, is worth a little longer.
        spent = pace.work_of_steps(int(state.generation), task.algorithm, task.model, task.numpy_generations)
        if state.best.violation > 0 or (setting.is_provable and standing.proving):
            return standing.work >= self._patience * (
                tuning.OVERTIME + tuning.OVERTIME_SHARE * spent * setting.is_provable
            )
        owed = self._share_if_hard(state) * (spent - tuning.HEAD_START / 3)
        return standing.work >= owed or standing.has_given_up(len(setting.integers), self._patience)

    def _given_back(self, state: State, standing: Standing, spent: int) -> State:
        best: Any = state.best
        found, bound = standing.best, standing.bound
        # A point that is no better but for rounding would only undo the hybrid's tidying.
        if (found.violation, found.objective + 1e-12 * abs(found.objective)) < (best.violation, best.objective):
            best = type(best)(found.z[: len(best.x)], np.float64(found.objective), np.float64(found.violation))
        state = state._replace(best=best, bound=np.float64(bound), evaluations=state.evaluations + spent)  # type: ignore[arg-type]
        spent_out = state.evaluations + self._task.engine.generation_size > state.budget
        return state._replace(done=state.done | self._is_closed(state) | state.is_enough | spent_out)
