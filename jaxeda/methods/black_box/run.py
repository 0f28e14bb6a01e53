"""One run on a black box: its search, its archive and its budget."""

import math
import time
from typing import Any

import numpy as np

from jaxeda.core.arrays import on_host
from jaxeda.methods.black_box.generations import PopulationSearch
from jaxeda.methods.derivative_free import Archive, Search
from jaxeda.model.coordinates import coordinates_of
from jaxeda.model.feasibility import Constraints
from jaxeda.model.flat import FlatProblem
from jaxeda.model.variables import Floats
from jaxeda.run.plan import NO_BUDGET, Plan
from jaxeda.search.options import HybridOptions

Values = Floats | None  # The rows of one point, with the objective minimised. None if its call failed.


class Run:
    """`restarts` has the count of calls at which each one came. Unless it `is_exact`, its calls prove nothing."""

    def __init__(self, problem: FlatProblem, plan: Plan, number: int) -> None:
        self._plan, self.restarts, self.is_exact = plan, list[int](), True
        with on_host():
            self.archive = Archive(coordinates_of(plan.model.space), problem.encoding.logarithms)
        self.search: Any
        self.has_population = not isinstance(plan.algorithm, HybridOptions)
        if isinstance(plan.algorithm, HybridOptions):
            budget = plan.budget if plan.budget < NO_BUDGET else math.inf
            self.search = Search(self.archive, plan.keys[number], plan.x0, budget, plan.algorithm)
        else:
            self.search = PopulationSearch(self.archive, plan, number)

    @property
    def done(self) -> bool:
        archive = self.archive
        is_enough = archive.count > 0 and archive.rank(archive.best) <= (0, self._plan.target)
        return bool(is_enough or archive.count >= self._plan.budget or self.search.done)

    def ask(self, width: int = 1) -> Floats:
        """New points, as rows: as many as suit this many workers, and as the budget has room for."""
        with on_host():
            return self.search.ask(width)[: self._plan.budget - self.archive.count]  # type: ignore[no-any-return]

    def tell(self, told: dict[bytes, Values], constraints: Constraints | None) -> None:
        """The values of some points, by the bytes of each. `constraints` is None while no call has succeeded."""
        if constraints is not None:
            self.archive.expect(constraints)
        if told:
            failed = np.full(self.archive.rows.shape[1], np.nan)
            rows = np.array([failed if values is None else values for values in told.values()])
            self.restarts += [self.archive.count] * (self.search.restarts - len(self.restarts))
            with on_host():
                self.archive.add(np.frombuffer(b"".join(told)).reshape(len(told), -1), rows)

    def restore(
        self, stored: dict[bytes, Values], constraints: Constraints | None, width: int, deadline: float
    ) -> None:
        """Tell the search its earlier calls again, for as long as it asks for them. The rest it gets all at once."""
        left, is_on_its_path = dict(stored), True
        while left and is_on_its_path and not self.done and time.perf_counter() < deadline:
            keys = [point.tobytes() for point in self.ask(width)]
            is_on_its_path = all(key in left for key in keys)
            self.tell({key: left.pop(key) for key in keys if key in left}, constraints)
        self.tell(left, constraints)
