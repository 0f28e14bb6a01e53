"""Why a run ended, in a word and in a sentence."""

import math

from jaxeda.algorithms.base import Engine, State, runs_away
from jaxeda.model.space import Space

ENDINGS = {
    "no_improvement": "Stopped when the best point no longer improved.",
    "target_reached": "Stopped at the target.",
    "evaluation_limit": "Stopped at the limit on evaluations.",
    "time_limit": "Stopped at the time limit.",
    "interrupted": "Interrupted.",
    "running": "Still running.",
}
_PROVED = "Proved optimal."
_NONE_EXISTS = "No point is feasible, as evaluating every one has shown; this is the least violating one."
_FINDINGS = {
    "no_finite_point": "The model gave NaN or infinity at every point tried. Check its bounds and its data.",
    "no_feasible_point": "No feasible point was found; this is the least violating one. One may still exist.",
    "likely_unbounded": "The objective runs away, so the problem is likely unbounded. Add the missing bound.",
}


def status_of(
    engine: Engine, space: Space, run: State, violation: float, stopped: str | None, optimal: bool = False
) -> tuple[str, str]:
    """The status and message of one run, whose reported point has this `violation`."""
    if optimal and not run.is_enough:
        return "no_improvement", _PROVED
    if run.bound == math.inf and 0 < violation < math.inf:
        return "no_feasible_point", f"{_NONE_EXISTS} {ENDINGS['no_improvement']}"
    if not run.done:
        ending = stopped or "running"
    elif run.is_enough:
        ending = "target_reached"
    elif run.evaluations + engine.generation_size > run.budget:
        ending = "evaluation_limit"
    else:
        ending = "no_improvement"
    if violation > 0:
        finding = "no_finite_point" if violation == float("inf") else "no_feasible_point"
        return finding, f"{_FINDINGS[finding]} {ENDINGS[ending]}"
    if runs_away(run.best, space):
        return "likely_unbounded", _FINDINGS["likely_unbounded"]
    return ending, ENDINGS[ending]
