"""Solve a mixed-integer linear program by HiGHS. It is limited by nodes, so that a solve repeats exactly."""

import time
from typing import Any, NamedTuple

import highspy
import numpy as np

from jaxeda.algebra.linear import Box, Flags, LinearRows, totals
from jaxeda.milp.effort import Effort
from jaxeda.milp.setting import SMALL_ROW
from jaxeda.model.variables import Floats

_NEGLIGIBLE = 1e-8  # Beside the largest number in its row. HiGHS would drop such a one unasked, or go astray on it.
_LARGEST = 1e4  # A row with a larger coefficient is scaled down to it.
_FURTHEST = 1e12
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


class Milp(NamedTuple):
    cost: Floats
    box: Box
    integer: Flags
    rows: LinearRows


class Answer(NamedTuple):
    """No point costs less than `bound`. `ended` says that the whole tree was searched."""

    points: list[Floats]  # The best first.
    bound: float
    ended: bool
    nodes: int = 0
    duals: Any = None  # Of the rows, if there are no integers.


def solved(
    milp: Milp,
    effort: Effort,
    nodes: int = 0,
    cutoff: float = np.inf,
    gap: float = 1e-4,
    quickly: bool = False,
    share_of_time: float = np.inf,
) -> Answer:
    """Only points that cost less than `cutoff` are sought. `quickly` suits a small neighbourhood."""
    box = Box(
        np.where(milp.box.lower < -_FURTHEST, -np.inf, milp.box.lower),
        np.where(milp.box.upper > _FURTHEST, np.inf, milp.box.upper),
    )
    (rows, row_scale), (cost, scale, least_left_out) = _conditioned(milp.rows, box), _conditioned_cost(milp.cost, box)
    highs: Any = highspy.Highs()
    discrete = bool(np.any(milp.integer & ~box.fixed))
    options = {
        "output_flag": False,
        "random_seed": int(effort.random.integers(2**31)),
        "time_limit": min(max(effort.limits.deadline - time.monotonic(), 0.0), share_of_time * effort.limits.seconds),
        "mip_max_nodes": max(nodes, 1),
        "mip_rel_gap": gap,
        "mip_abs_gap": 1e-9,
        "mip_improving_solution_save": True,
        "objective_bound": (cutoff - least_left_out) * scale if discrete else np.inf,
    }
    for name, value in (options | (_QUICK if quickly else {})).items():
        highs.setOptionValue(name, value)
    order = np.argsort(rows.row, kind="stable")
    starts = np.searchsorted(rows.row[order], np.arange(len(rows.lower)))
    sizes, by_rows, minimise = (len(cost), len(rows.lower), len(order)), 2, 1
    matrix = starts, rows.column[order], rows.value[order]
    highs.passModel(
        *sizes, by_rows, minimise, 0.0, cost, *box, rows.lower, rows.upper, *matrix, milp.integer & discrete
    )
    for event in (highs.cbMipInterrupt, highs.cbSimplexInterrupt):
        event.subscribe(lambda asked: asked.interrupt(effort.is_stopped()))
    highs.run()
    status, info, solution = highs.getModelStatus(), highs.getInfo(), highs.getSolution()
    (effort.of_milp if discrete else effort.of_lp)(len(order), max(info.simplex_iteration_count, 0))
    if not discrete:
        if status != highspy.HighsModelStatus.kOptimal:
            return Answer([], np.inf if status in _ENDED else -np.inf, status in _ENDED)
        bound = info.objective_function_value / scale + least_left_out
        return Answer([np.array(solution.col_value)], bound, True, 0, np.array(solution.row_dual) * row_scale / scale)
    points = [np.array(saved.col_value) for saved in highs.getSavedMipSolutions()[::-1]]
    points = [np.array(solution.col_value), *points[1:]] if solution.value_valid else []
    bound = np.inf if status == highspy.HighsModelStatus.kInfeasible else info.mip_dual_bound / scale + least_left_out
    known = status in _ENDED + _CUT_SHORT and least_left_out > -np.inf
    return Answer(points, min(bound, cutoff) if known else -np.inf, status in _ENDED, info.mip_node_count)


def _conditioned(rows: LinearRows, box: Box) -> tuple[LinearRows, Floats]:
    """Rows that HiGHS can be trusted with, and their scales. They allow every point that `rows` do."""
    width = len(box.lower)
    places, index = np.unique(rows.row * width + rows.column, return_inverse=True)
    rows = LinearRows(*np.divmod(places, width), totals(index, rows.value, len(places)), rows.lower, rows.upper)
    rows = rows.with_entries(rows.value != 0)
    varying, size = ~box.fixed[rows.column], np.abs(rows.value)
    largest = rows.largest(size * varying)
    kept = varying & (size > _NEGLIGIBLE * largest[rows.row])
    least, most = (rows.sums(np.where(kept, 0, end)) for end in rows.ends(box))
    scale = np.where(largest > 0, np.where(largest < SMALL_ROW, 1, np.minimum(largest, _LARGEST)) / largest, 1)
    row, column, value, lower, upper = rows.with_entries(kept)
    # Scaling a row far up must not make a limit out of its rounding errors.
    moved = rows.sums(np.where(kept, 0, np.abs(np.nan_to_num(rows.ends(box), posinf=0, neginf=0)).max(axis=0)))
    noise = 1e-13 * (scale > 1e3) * (moved + np.minimum(np.abs(lower), np.abs(upper)).clip(max=_FURTHEST))
    least, most = least - noise, most + noise
    return LinearRows(row, column, value * scale[row], (lower - most) * scale, (upper - least) * scale), scale


def _conditioned_cost(cost: Floats, box: Box) -> tuple[Floats, float, float]:
    """A cost that HiGHS's tolerances suit, its scale, and the least that the entries left out of it come to."""
    size = np.abs(cost * ~box.fixed)
    scale = min(1 / np.median(size[size > 0]), 1e6 / size.max()) if size.any() else 1.0
    left_out = (size * scale < 1e-6) & (cost != 0)
    least = cost[left_out] @ np.where(cost > 0, *box)[left_out]
    return np.where(left_out, 0, cost * scale), float(scale), float(least)
