"""The log of a solve: its plan, a line for each better point or bound, and the time of each part."""

import collections
import contextlib
import logging
import math
import sys
import time
from collections.abc import Iterator

from jaxeda import __version__
from jaxeda.model.model import Model

LOGGER = logging.getLogger("jaxeda")
_LINE = "%8s %13s %18s %16s %9s  %s"


class Log:
    """It is silent unless it is `verbose`. `sign` turns a value to minimise into one of the user's objective."""

    def __init__(self, verbose: bool = False, sign: float = 1.0) -> None:
        self.verbose, self.sign, self._last = verbose, sign, ("", "")
        self._began = self._since = time.perf_counter()
        self._part, self._seconds = "tracing and planning", collections.defaultdict[str, float](float)

    def begin(self, part: str) -> None:
        """From now on, the time is charged to this part."""
        now = time.perf_counter()
        self._seconds[self._part] += now - self._since
        self._part, self._since = part, now

    def seconds_in(self, part: str) -> float:
        return self._seconds.get(part, 0.0)

    def say(self, text: object) -> None:
        for line in str(text).splitlines() if self.verbose else ():
            LOGGER.info("%s", line)

    def head(self, model: Model, plan: object) -> None:
        space, rows = model.space, f"{model.inequalities:,} inequalities and {model.equalities:,} equalities"
        rows = "in a black box" if model.functions.is_called_from_outside else rows
        self.say(f"jaxeda {__version__}: {space.reals:,} reals, {space.discretes:,} discrete variables, {rows}")
        self.say(plan)
        self.say(_LINE % ("seconds", "evaluations", "objective", "bound", "gap", "found by"))

    def progress(self, violation: float, objective: float, bound: float, evaluations: int, found_by: str) -> None:
        """A line, if its digits show a better point or bound. `found_by` speaks of the point."""
        is_feasible, bound = violation == 0, min(bound, objective) if violation == 0 else bound
        point = f"{self.sign * objective + 0.0:.9g}" if is_feasible else f"violation {violation:.3g}"
        shown = point, f"{self.sign * bound + 0.0:.9g}" if math.isfinite(bound) else "-"
        if shown != self._last and violation < math.inf:
            has_gap = is_feasible and objective and math.isfinite(bound)
            gap = f"{(objective - bound) / abs(objective):.2%}" if has_gap else "-"
            source, self._last = found_by if point != self._last[0] else "(a new bound)", shown
            self.say(_LINE % (f"{time.perf_counter() - self._began:.2f}", f"{evaluations:,}", *shown, gap, source))

    def end(self, outcome: str) -> None:
        self.begin("")
        parts = ", ".join(f"{part} {seconds:.2f}" for part, seconds in self._seconds.items())
        self.say(f"{outcome}\nTime: {self._since - self._began:.2f} s ({parts})")

    @contextlib.contextmanager
    def shown(self) -> Iterator[None]:
        """A scope in which a verbose log reaches the screen, unless the program's handlers already send it there."""
        level, handler = LOGGER.level, logging.StreamHandler(sys.stdout)
        if self.verbose:
            LOGGER.setLevel(min(LOGGER.getEffectiveLevel() or 1, logging.INFO))
            others = [*LOGGER.handlers, *logging.root.handlers * LOGGER.propagate]
            if not any(getattr(h, "stream", 0) in (sys.stdout, sys.stderr) and h.level <= logging.INFO for h in others):
                LOGGER.addHandler(handler)
        try:
            yield
        finally:
            if self.verbose:
                LOGGER.removeHandler(handler)
                LOGGER.setLevel(level)
