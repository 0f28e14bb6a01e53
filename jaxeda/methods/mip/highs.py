"""Solve a mixed-integer linear program by HiGHS. It is limited by nodes, so that a solve repeats exactly."""

import threading
import time
from typing import Any, NamedTuple

import highspy
import numpy as np

from jaxeda.core.threads import ABANDONED
from jaxeda.methods.mip.conditioning import Milp, condition
from jaxeda.methods.mip.effort import Effort
from jaxeda.model.variables import Floats

_PRUNING = 2e-6  # HiGHS may discard a point that is better than its cutoff by this much, in its own units.
_ROOM = 1e-4  # Above the cutoff of a proof, as a share of the objective.
_PAUSE, _GRACE = 0.05, 0.4  # Seconds between two looks at the clock, and for HiGHS to heed a call to stop.
# For a small neighbourhood, HiGHS's own neighbourhood searches, its strong branching and its store of cuts cost more
# than they save. An option that this version of HiGHS lacks is passed over.
_QUICK: dict[str, Any] = {
    **{f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")},
    **dict.fromkeys(["mip_allow_restart", "mip_detect_symmetry", "mip_find_analytic_centre"], False),
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 0,
    "mip_pool_soft_limit": 20,
    "mip_lp_age_limit": 3,
}
_ENDED = highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible
_CUT_SHORT = (
    highspy.HighsModelStatus.kSolutionLimit,
    highspy.HighsModelStatus.kTimeLimit,
    highspy.HighsModelStatus.kInterrupt,
)


class Answer(NamedTuple):
    """No point costs less than `bound`. `ended` says that the whole tree was searched."""

    points: list[Floats]  # The best first.
    bound: float
    ended: bool
    nodes: int = 0
    duals: Any = None  # Of the rows, if there are no integers.


def solve(
    milp: Milp,
    effort: Effort,
    nodes: int = 0,
    cutoff: float = np.inf,
    gap: float = 1e-4,
    quickly: bool = False,
    share_of_time: float = np.inf,
    objective_size: float | None = None,
    presolves: bool = True,
) -> Answer:
    """Only points that cost less than `cutoff` are sought. `quickly` suits a small neighbourhood.

    A bound can be relied on only with `objective_size`, the size of objective at which it is to be accurate. The
    `cutoff` should then be the cost of a known point. HiGHS is left room to find that point again, and if it does not,
    its presolve may have lost feasible points: the program is then solved once more without it.
    """
    for_a_bound, asked_gap = objective_size is not None, gap
    (cost, box, integer, rows), shift, width, row_scale, scale, offset = condition(
        milp, for_a_bound, np.inf if objective_size is None else objective_size
    )
    if objective_size is not None and abs(cutoff - offset) > objective_size and np.isfinite(cutoff - offset):
        gap *= objective_size / abs(cutoff - offset)  # HiGHS's gap is a share of its own objective.
    room = _ROOM * objective_size * scale + 10 * _PRUNING if objective_size is not None else 0
    highs: Any = highspy.Highs()
    discrete = bool(np.any(integer & ~box.fixed))
    options = {
        "output_flag": False,
        "threads": 1,
        "random_seed": int(effort.random.integers(2**31)),
        "time_limit": min(
            max(effort.limits.deadline - time.perf_counter(), 0.0), share_of_time * effort.limits.seconds
        ),
        "mip_max_nodes": max(nodes, 1),
        "mip_rel_gap": gap,
        "mip_abs_gap": 1e-9,
        "mip_improving_solution_save": True,
        "objective_bound": (cutoff - offset) * scale + room if discrete else np.inf,  # HiGHS 1.16 ignores it.
        "presolve": "choose" if presolves else "off",
    }
    for name, value in (options | (_QUICK if quickly else {})).items():
        highs.setOptionValue(name, value)
    order = np.argsort(rows.row, kind="stable")
    starts = np.searchsorted(rows.row[order], np.arange(len(rows.lower)))
    sizes, by_rows, minimise = (len(cost), len(rows.lower), len(order)), 2, 1
    matrix = starts, rows.column[order], rows.value[order]
    passed = highs.passModel(
        *sizes, by_rows, minimise, 0.0, cost, *box, rows.lower, rows.upper, *matrix, integer & discrete
    )
    if passed == highspy.HighsStatus.kError or not _ran(highs, effort):
        effort.of_lp(len(order), 0)
        return Answer([], -np.inf, False)
    status, info, solution = highs.getModelStatus(), highs.getInfo(), highs.getSolution()
    iterations = max(info.simplex_iteration_count, 0)
    (effort.of_milp if discrete else effort.of_lp)(len(order), iterations)
    effort.of_nodes(max(info.mip_node_count - iterations, 0))

    # In a column that was measured in a larger unit, HiGHS's tolerance is worth more.
    margin = _PRUNING * (1 + np.abs(cost[width > 1]).sum())

    def safely(bound: float) -> float:
        """A bound in the original's units, less all that HiGHS's tolerances and our rounding may have added."""
        if not np.isfinite(bound + offset):
            return np.inf if bound + offset == np.inf else -np.inf
        return (bound - margin - (gap * discrete + 1e-12) * abs(bound)) / scale + offset - 1e-14 * abs(offset)

    if not discrete:
        if status != highspy.HighsModelStatus.kOptimal:
            return Answer([], np.inf if status in _ENDED else -np.inf, status in _ENDED)
        point, duals = shift + width * np.array(solution.col_value), np.array(solution.row_dual) * row_scale / scale
        return Answer([point], min(safely(info.objective_function_value), cutoff), True, 0, duals)
    saved = [solution, *highs.getSavedMipSolutions()[-2::-1]] if solution.value_valid else []
    bound = np.inf if status == highspy.HighsModelStatus.kInfeasible else info.mip_dual_bound
    if for_a_bound and presolves and bound > (cutoff - offset) * scale + room / 2:
        return solve(milp, effort, nodes, cutoff, asked_gap, quickly, share_of_time, objective_size, presolves=False)
    bound = safely(min(bound, (cutoff - offset) * scale)) if status in _ENDED + _CUT_SHORT else -np.inf
    points = [shift + width * np.array(found.col_value) for found in saved]
    return Answer(points, bound, status in _ENDED, info.mip_node_count)


def _ran(highs: Any, effort: Effort) -> bool:
    """Run HiGHS on a thread of its own, and say whether it came to an end.

    HiGHS keeps its count of threads for the life of the thread that starts it, so that must not be the user's. And it
    does not ask whether to stop during a MIP's own LPs, which may take minutes. It is then left to finish alone.
    """
    for event in (highs.cbMipInterrupt, highs.cbSimplexInterrupt):
        event.subscribe(lambda asked: asked.interrupt(effort.is_stopped()))
    thread = threading.Thread(target=highs.run, name="jaxeda HiGHS")
    thread.start()
    while thread.is_alive() and not effort.is_stopped():
        thread.join(_PAUSE)
    thread.join(_GRACE)
    if thread.is_alive():
        ABANDONED.add(thread)
    return thread not in ABANDONED
