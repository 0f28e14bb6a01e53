"""What a solve returns."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxeda.algorithms.base import GAP
from jaxeda.model.flat import FlatProblem, constraints_of
from jaxeda.model.variables import Floats
from jaxeda.runtime import display, history, proofs
from jaxeda.runtime.history import History
from jaxeda.runtime.runs import Runs
from jaxeda.runtime.status import status_of
from jaxeda.runtime.task import Task
from jaxeda.runtime.verify import verified

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class BatchResult(display.Shown):
    """Several answers: the instances of `solve_batch`, or the runs of `solve`. Each array has that leading axis.

    `bound` and `gap` are NaN where `Result` has None.
    """

    x: dict[str, NDArray[Any]]
    objective: Floats
    violation: Floats
    feasible: NDArray[np.bool_]
    evaluations: NDArray[np.int64]
    status: NDArray[np.str_]
    bound: Floats = None  # type: ignore[assignment]
    gap: Floats = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        for name in ("bound", "gap"):
            if getattr(self, name) is None:
                object.__setattr__(self, name, np.full(len(self), np.nan))

    @property
    def optimal(self) -> NDArray[np.bool_]:
        return self.gap <= GAP

    def __len__(self) -> int:
        return len(self.objective)

    def _report(self) -> display.Report:
        statuses = dict(zip(*np.unique(self.status, return_counts=True), strict=True))
        headline = f"{self.feasible.sum()} of {len(self)} feasible"
        return display.Report(headline, {"objective": display.spread(self.objective[self.feasible]), **statuses}, {})


@dataclass(frozen=True, repr=False, eq=False)
class Result(display.Shown):
    """The best run's answer, or with no feasible point the least violating one.

    Attributes:
        x: The values by name.
        objective: In the problem's own sense.
        violation: The sum of the breaches beyond tolerance.
        feasible: Whether `violation` is 0.
        status: "no_improvement", "target_reached", "evaluation_limit", "time_limit" or "interrupted" for a feasible
            point; otherwise "no_feasible_point", "no_finite_point" or "likely_unbounded".
        message: The status as a sentence.
        evaluations: What the best run was charged.
        broken: The breach of each constraint that is beyond its tolerance.
        runs: Every run's answer.
        history: Every run's best-so-far curve.
        bound: No feasible point has a better objective, by a proof. None if there is no proof.
        gap: How far `objective` is from `bound`, as a share of `objective`. None without a bound or a feasible point.
        optimal: Whether `gap` is at most 1e-4.
    """

    x: dict[str, Any]
    objective: float
    violation: float
    feasible: bool
    status: str
    message: str
    evaluations: int
    broken: dict[str, float]
    runs: BatchResult
    history: History = field(repr=False)
    bound: float | None = None
    gap: float | None = None

    @property
    def optimal(self) -> bool:
        return self.gap is not None and self.gap <= GAP

    def plot_convergence(self) -> "Figure":
        """The best objective against evaluations, and below it the last digits: the median and spread over runs."""
        from jaxeda.runtime import plots  # Matplotlib is slow to import.

        return plots.convergence(self.history)

    def plot_histograms(self, variables: str | list[str] | None = None) -> "Figure":
        """How the first run's population narrows over the generations, with its restarts and the answer marked."""
        from jaxeda.runtime import plots

        return plots.histograms(self.history, self.x, [variables] if isinstance(variables, str) else variables)

    def _report(self) -> display.Report:
        facts: dict[str, Any] = {"objective": self.objective, "feasible": "yes" if self.feasible else "no"}
        if not self.feasible:
            facts["violation"] = self.violation
        if self.bound is not None and not self.optimal:
            facts["bound"] = self.bound
        facts["evaluations"] = f"{self.evaluations:,}"
        if len(self.runs) > 1:
            spread = display.spread(self.runs.objective[self.runs.feasible])
            facts["runs"] = f"{self.runs.feasible.sum()} of {len(self.runs)} feasible; {spread}"
        worst_first = dict(sorted(self.broken.items(), key=lambda item: -item[1]))
        return display.Report(self.message, facts, {"Values": self.x, "Broken constraints, by how much": worst_first})


@dataclass(frozen=True)
class Answers:
    """Each run's reported point, flat, and what a fresh evaluation says of it."""

    x: Floats
    rows: Floats
    objective: Floats
    violation: Floats
    evaluations: NDArray[np.int64]
    statuses: list[tuple[str, str]]
    bound: Floats  # In the user's sense.
    gap: Floats

    def best(self, runs: int) -> NDArray[np.intp]:
        """The position of the best in each group of `runs`."""
        order = np.lexsort((self.rows[:, 0].reshape(-1, runs), self.violation.reshape(-1, runs)))
        return order[:, 0] + np.arange(0, len(self.x), runs)

    def batch(self, problem: FlatProblem, index: Any = slice(None)) -> BatchResult:
        violation, statuses = self.violation[index], np.array([status for status, _ in self.statuses])[index]
        x = problem.encoding.decode(self.x[index])
        verdict = self.objective[index], violation, violation == 0, self.evaluations[index], statuses
        return BatchResult(x, *verdict, self.bound[index], self.gap[index])

    def result(self, problem: FlatProblem, best: int, curves: History) -> Result:
        """With `broken` left empty."""
        violation, x = float(self.violation[best]), problem.encoding.decode(self.x[best])
        verdict = (float(self.objective[best]), violation, violation == 0, *self.statuses[best])
        proof = (None if np.isnan(part[best]) else float(part[best]) for part in (self.bound, self.gap))
        return Result(x, *verdict, int(self.evaluations[best]), {}, self.batch(problem), curves, *proof)


def answers_of(problem: FlatProblem, task: Task, runs: Runs, together: int = 1) -> Answers:
    """Each group of `together` runs is on one instance, and so shares its proofs."""
    x, rows = verified(problem, task, runs)
    objective, violation = problem.verdict(rows, task.model)
    proved = np.repeat(runs.state.bound.reshape(-1, together).max(axis=1), together)
    bound, gap = proofs.settled(proved, rows[:, 0], violation, together)
    leaves, structure = jax.tree.flatten(runs.state._replace(search=None))
    statuses = [
        status_of(
            task.engine, task.model.space, jax.tree.unflatten(structure, run), float(breach), runs.stopped, optimal
        )
        for run, breach, optimal in zip(zip(*leaves, strict=True), violation, gap <= GAP, strict=True)
    ]
    return Answers(
        x, rows, objective, violation, np.asarray(runs.state.evaluations), statuses, problem.sign * bound + 0.0, gap
    )


def result_of(problem: FlatProblem, task: Task, runs: Runs) -> Result:
    answers = answers_of(problem, task, runs, len(task.keys))
    best = int(answers.best(len(task.keys))[0])
    curves = history.curves(problem, runs.history, runs.state.generation, runs.populations or {})
    return replace(
        answers.result(problem, best, curves), broken=constraints_of(task.model).broken(answers.rows[best, 1:])
    )
