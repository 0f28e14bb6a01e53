"""Best-so-far curves, kept on the device in a fixed number of slots that thin out as a run goes on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxeda.model.flat import FlatProblem
from jaxeda.model.variables import Floats
from jaxeda.search.base import State

SLOTS, COLUMNS = 512, 4
_DENSE = 48
# The last generation of each slot: one each at first, then 1/48 more each time, up to about two million.
_ENDS = np.floor(_DENSE * np.expm1(np.arange(1, SLOTS) / _DENSE)).astype(np.int32)


@dataclass(frozen=True)
class History:
    """Each run's best point so far, as (runs, samples) arrays. A run that has ended repeats its last sample.

    `populations` maps generations 1, 2, 4, ... and the last to the first run's members, by variable name.
    """

    evaluations: NDArray[np.int64]
    objective: Floats
    violation: Floats
    restarts: NDArray[np.int64]
    populations: dict[int, dict[str, Any]]
    maximize: bool = False


def recorded(slots: Array, state: State) -> Array:
    """`slots`, (runs, SLOTS, COLUMNS), with the present state of a batch of runs written in."""
    row = jnp.stack([column.astype(slots.dtype) for column in _columns(state)], axis=-1)
    return lax.dynamic_update_index_in_dim(slots, row, jnp.sum(jnp.max(state.generation) > _ENDS), axis=1)


def record(slots: Floats, state: State) -> None:
    """`recorded`, for one run and in place."""
    slots[slot_of(state.generation)] = _columns(state)


def record_all(slots: Floats, states: State) -> None:
    """`record`, for all runs."""
    slots[np.arange(len(slots)), slot_of(states.generation)] = np.column_stack(_columns(states))


def slot_of(generations: Any) -> Any:
    return np.searchsorted(_ENDS, generations)


def last_generations(generations: int) -> Any:
    """The last generation of each slot, in a run of this many."""
    return np.minimum(np.append(_ENDS.astype(np.int64), generations), generations)


def _columns(state: State) -> tuple[Any, ...]:
    return state.evaluations, state.best.objective, state.best.violation, state.restarts


def keep(populations: dict[int, Floats], generation: int, members: Callable[[], Any]) -> None:
    """Keep the latest population, and those of generations 1, 2, 4, ..."""
    if generation and generation not in populations:
        populations[generation] = np.array(members())
        for earlier in [at for at in populations if at != generation and at.bit_count() != 1]:
            del populations[earlier]


def curves(problem: FlatProblem, slots: Floats, generations: Any, populations: dict[int, Floats]) -> History:
    last = slot_of(generations)
    index = np.minimum(np.arange(last.max() + 1), last[:, None])
    evaluations, objective, violation, restarts = np.moveaxis(slots[np.arange(len(slots))[:, None], index], -1, 0)
    named = {generation: problem.encoding.decode(members.T) for generation, members in sorted(populations.items())}
    return History(
        evaluations.astype(np.int64),
        problem.sign * objective,
        violation,
        restarts.astype(np.int64),
        named,
        problem.sign < 0,
    )


def sampled(history: History, marks: Any) -> tuple[Floats, Floats]:
    """Each run's objective and violation after each of `marks` evaluations. Before its first sample, it has none."""
    index = np.array([np.searchsorted(run, marks, side="right") - 1 for run in history.evaluations])
    objective, violation = (np.take_along_axis(part, index, axis=1) for part in (history.objective, history.violation))
    return np.where(index < 0, np.nan, objective), np.where(index < 0, np.inf, violation)


def quantiles(curves: Any, shares: list[float]) -> Any:
    """Quantiles over runs, with NaN (a gap in the line) where they are infinite."""
    below, above = (np.quantile(curves, shares, axis=0, method=method) for method in ("lower", "higher"))
    with np.errstate(invalid="ignore"):  # NumPy's own interpolation gives NaN when any neighbour is infinite.
        found = below + (np.multiply(shares, len(curves) - 1) % 1)[:, None] * (above - below)
    return np.where(np.isfinite(found), found, np.nan)


def of_the_end(runs: Any, maximize: bool) -> History:
    """One sample for each run of a `BatchResult`, which keeps no curves."""
    columns = runs.evaluations, runs.objective, runs.violation, 0 * runs.evaluations
    return History(*(column[:, None] for column in columns), {}, maximize)  # type: ignore[call-arg]
