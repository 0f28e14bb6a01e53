"""Take the runs of a plan on a black box to their end, one after another."""

import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxeda._jax.internals import quiet_callbacks
from jaxeda._jax.scopes import callers_precision_is_float32, precision
from jaxeda.attempts import Attempt
from jaxeda.black_box import answers, callers
from jaxeda.black_box.journal import Journal
from jaxeda.black_box.readings import Readings
from jaxeda.black_box.run import Run, Values
from jaxeda.model.arguments import split
from jaxeda.model.black_box import BlackBox, Returned
from jaxeda.model.flat import evaluator
from jaxeda.model.problem import Problem, flat_of
from jaxeda.run.lockstep import CHUNK_SECONDS
from jaxeda.run.plan import Plan
from jaxeda.run.runs import Runs


class Driver:
    """The runs share their calls, so that none repeats another's. Each still counts all the points that it asks for.

    Make and use it in float64.
    """

    def __init__(self, problem: Problem, args: Any, plan: Plan, runs: Runs, journal: Journal | None = None) -> None:
        self._problem, self._plan, self._runs, self._journal = problem, plan, runs, journal
        self._readings, self._watched = Readings(problem, journal.constraints if journal else None), -math.inf
        self._known: dict[bytes, Values] = {}
        self._watchers: Sequence[Callable[[Runs], None]] = ()
        self._shares_calls = True
        if isinstance(problem, BlackBox):
            self._attempt = Attempt(problem.function, *[args] * (args is not None))
            self._input: Callable[[Any], Any] = flat_of(problem).encoding.decode
        else:
            self._attempt, self._input = Attempt(self._through_jax(args)), lambda x: x
        self.each = [Run(plan, number) for number in range(len(plan.keys))]

    def _through_jax(self, args: Any) -> Callable[[Any], Returned]:
        flat = flat_of(self._problem)
        model = flat.model(split(args).in_float64())
        evaluate, names = evaluator(model.functions), (model.functions.inequality_names, model.functions.equality_names)
        self._shares_calls = not model.functions.has_effects

        def call(x: Any) -> Returned:
            with quiet_callbacks():
                rows = np.array(evaluate(model.data, x[None])[0])
            rows[0] *= flat.sign
            return Returned(rows, *names)

        return call

    def drive(
        self, watchers: Sequence[Callable[[Runs], None]] = (), workers: Any = None, scheduler: Any = None
    ) -> None:
        plan, runs, self._watchers = self._plan, self._runs, watchers
        is_watched = plan.deadline < math.inf or self._journal is not None
        # A plain function that uses JAX is called in its owner's precision, as it would be in a worker.
        is_narrow = isinstance(self._problem, BlackBox) and callers_precision_is_float32()
        with callers.caller(self._attempt, workers, scheduler, is_watched) as caller, precision(x64=not is_narrow):
            try:
                self._restore(caller.width)
                for number in range(len(self.each)):
                    now = time.perf_counter()
                    self._search(number, caller, now + (plan.deadline - now) / (len(self.each) - number))
            except KeyboardInterrupt:
                if not any(run.archive.count for run in self.each):
                    raise
                runs.stopped = "interrupted"
        self._readings.report()

    def _restore(self, width: int) -> None:
        stored_calls = self._journal.calls.values() if self._journal else ()
        if failed := sum(values is None for stored in stored_calls for values in stored.values()):
            advice = "If you have mended the function since, give another path"
            warnings.warn(f"{failed:,} calls in the checkpoint failed, and are not made again. {advice}", stacklevel=5)
        for number, stored in self._journal.calls.items() if self._journal else ():
            self._known |= stored
            if number < len(self.each):
                self._runs.log.begin("reading the checkpoint")
                self.each[number].restore(stored, self._readings.constraints, width, self._plan.deadline)
                answers.note(self._runs, number, self.each[number])
                self._runs.report("the checkpoint")

    def _search(self, number: int, caller: callers.Caller, deadline: float) -> None:
        run, runs, told = self.each[number], self._runs, dict[bytes, Values]()

        def may_go_on() -> bool:
            is_first = not (run.archive.count or told)  # Every run makes one call.
            is_over = runs.stopped == "interrupted" or self._readings.is_hopeless
            return not is_over and (is_first or time.perf_counter() < deadline)

        while may_go_on() and not run.done:
            runs.log.begin("search")
            keys = [point.tobytes() for point in run.ask(caller.width)]
            runs.log.begin("calls")
            try:
                for key, values in self._evaluated(keys, caller, may_go_on):
                    told[key] = values
                    if self._journal:
                        self._journal.add(number, key, values, self._readings.constraints)
            finally:
                run.tell({key: told.pop(key) for key in keys if key in told}, self._readings.constraints)
                answers.note(runs, number, run)
            self._watch(run.done)
        if not run.done:
            runs.stopped = runs.stopped or "time_limit"

    def _evaluated(
        self, keys: list[bytes], caller: callers.Caller, may_go_on: callers.MayGoOn
    ) -> Iterator[tuple[bytes, Values]]:
        new = [key for key in keys if key not in self._known]
        yield from [(key, self._known[key]) for key in keys if key in self._known]
        for position, returned in caller.each([self._input(np.frombuffer(key)) for key in new], may_go_on):
            values = self._readings.of(returned)
            if self._shares_calls and len(self.each) > 1:
                self._known[new[position]] = values
            yield new[position], values

    def _watch(self, is_due: bool) -> None:
        if is_due or time.perf_counter() > self._watched + CHUNK_SECONDS:
            self._watched = time.perf_counter()
            self._runs.report(self._plan.name.split(":")[0])
            for watcher in self._watchers:
                watcher(self._runs)
