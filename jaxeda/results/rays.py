"""Whether a problem is unbounded: from its answer, a ray stays feasible while the objective falls without limit.

A search cannot show this by going far, since rounding soon keeps it from meeting an equality. So the ray is followed
beyond any model's own scale, where each row is allowed its rounding. Every number there is whole.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from jaxeda.core.arrays import on_host
from jaxeda.model.flat_jaxpr import nested
from jaxeda.model.model import Model
from jaxeda.model.space import LARGEST_INTEGER, Space
from jaxeda.model.traced import TracedFunctions
from jaxeda.model.variables import Floats
from jaxeda.results.verify import evaluator_of, of_run
from jaxeda.run.plan import Plan
from jaxeda.run.runs import Runs
from jaxeda.search.base import runs_away

Flags = NDArray[np.bool_]

_DISTANCES = 2.0 ** np.arange(60, 330, 20)  # In units of the answer's own distance from the origin.
_ROUNDING = 32 * np.finfo(float).eps  # Of a row, as a share of its terms.
_MOST_ENTRIES = 4_000_000  # Of the points at which slopes are taken.
_MOST_FAILURES = 32  # In a batch, whose farthest answers are tried first.


def are_unbounded(plan: Plan, runs: Runs, x: Floats, rows: Floats, violation: Floats) -> Flags:
    """For each run, with its verified point and rows."""
    model, space, state = plan.model, plan.model.space, runs.state
    away = np.where(x > space.home, _has_no_bound(space, space.upper), _has_no_bound(space, -space.lower))
    ways = np.where(away, x - space.home, 0)
    # A curve can lead away where no ray does, so a search that has run away is believed unless a ray speaks against it.
    found = np.array(runs_away(state.best, space)) & np.any(ways != 0, axis=1)
    if not space.is_unbounded or runs.error is not None or not _may_go_far(model):
        return found
    window = np.where(ways > 0, space.high, space.low) - space.home
    reach = np.max(ways / np.where(window != 0, window, np.inf), axis=1)
    is_open = (violation == 0) & (reach > 0.5) & (state.bound == -np.inf) & ~np.asarray(state.has_reached_target)
    if not is_open.any():
        return found
    evaluate, failures = evaluator_of(plan, model.functions), 0
    for i in np.flatnonzero(is_open)[np.argsort(-reach[is_open], kind="stable")]:
        with on_host():
            verdict = _verdict(plan.of_runs(i)[1], functools.partial(of_run, evaluate, i), x[i], rows[i], ways[i])
        found[i] = found[i] if verdict is None else verdict
        if (failures := failures + (not verdict)) == _MOST_FAILURES:
            break
    return found


def _has_no_bound(space: Space, upper: Floats) -> Flags:
    return upper >= np.where(np.arange(space.size) < space.reals, 1e19, LARGEST_INTEGER)


def _may_go_far(model: Model) -> bool:
    """A callback gets no more calls, and a loop of unknown length might not end."""
    functions = model.functions
    if not isinstance(functions, TracedFunctions):
        return True
    names = (eqn.primitive.name for equation in functions.flat_jaxpr.equations for eqn in nested(equation.source))
    return not functions.calls_host and "while" not in names


def _verdict(model: Model, evaluate: Callable[[Floats], Floats], x: Floats, rows: Floats, way: Floats) -> bool | None:
    """True with a ray. False if the model is as good as linear in what has gone far, and has none. Otherwise None."""
    moved, is_equality = np.flatnonzero(way), np.arange(len(rows)) > model.inequalities
    if len(moved) * (len(x) + len(rows)) > _MOST_ENTRIES:
        return None

    def slopes_over(length: float) -> Floats:
        points = np.tile(x, (len(moved), 1))
        points[np.arange(len(moved)), moved] += length * way[moved]
        return np.where(rows == -np.inf, 0, (evaluate(points) - rows) / length).T

    near, slopes = slopes_over(2.0**30), slopes_over(2.0**60)
    # A variable that makes a row rise faster than linearly, or leaves its domain, is held.
    is_held = ~np.all(np.where(is_equality[:, None], np.abs(slopes), slopes) <= 2 * np.abs(near), axis=0)
    is_held |= ~np.isfinite(slopes).all(axis=0)
    is_linear = np.isfinite(slopes) & np.isclose(near, slopes, rtol=1e-3, atol=0)
    terms, tolerances = np.where(is_linear, np.abs(slopes), 0), np.asarray(model.tolerances())[: len(rows) - 1, 0]
    is_plain = is_linear[1:].all() and (len(moved) == 1 or is_linear[0].all())
    for shares in _directions(np.where(is_held, 0, slopes), is_equality, way[moved]):
        points = np.tile(x, (len(_DISTANCES), 1))
        points[:, moved] += _DISTANCES[:, None] * (shares * way[moved])
        along, rounding = evaluate(points), _ROUNDING * _DISTANCES[:, None] * (terms @ shares)
        holds = np.where(is_equality, np.abs(along), along)[:, 1:] <= tolerances + rounding[:, 1:]
        if holds.all() and _falls(rows[0], along[:, 0], rounding[:, 0]):
            return True
        is_plain &= not holds.all() or np.all(along[:, 0] > -np.inf)  # An overflow is no evidence.
    return False if is_plain else None


def _falls(start: float, objectives: Floats, rounding: Floats) -> bool:
    """By more than rounding, and at least as a logarithm does. A high power may overflow on the way."""
    count = int(np.sum(np.isfinite(objectives)))
    drops = -np.diff(objectives[:count])
    return bool(
        count >= 3
        and np.all(objectives[count:] == -np.inf)
        and objectives[count - 1] < start
        and np.all(drops > rounding[1:count])
        and np.all(drops[1:] >= 0.999 * drops[:-1])
    )


def _directions(slopes: Floats, is_equality: Flags, way: Floats) -> Iterator[Floats]:
    """Each is a share of how far each variable has gone already."""
    # The search's own direction, in round numbers, follows a valley such as that of (x − y)².
    longest = 2.0 ** np.floor(np.log2(np.max(np.abs(way))))
    yield np.round(way / np.max(np.abs(way)) * 2**16) / 2**16 * longest / way
    lengths = np.max(np.abs(slopes), axis=1, keepdims=True)
    rows = slopes / np.where(lengths > 0, lengths, 1)
    sides = np.concatenate([rows[1:], -rows[is_equality]])
    is_blocked = np.any(sides[np.all(sides >= 0, axis=1)] > 0, axis=0)
    if not np.any((rows[0] < 0) & ~is_blocked):
        return
    from scipy import optimize  # It takes a while to import.

    answer = optimize.linprog(rows[0], sides, np.zeros(len(sides)), bounds=(0, 1))
    if answer.status == 0 and answer.fun < 0:
        # The program's tolerance is far wider than rounding.
        shares, used = answer.x.copy(), answer.x > 0
        tight = sides[sides @ shares > -1e-9 * (np.abs(sides) @ shares)][:, used]
        shares[used] -= np.linalg.lstsq(tight, tight @ shares[used], rcond=1e-14)[0]
        if np.all(shares[used] > 0.5 * answer.x[used]):
            yield shares
