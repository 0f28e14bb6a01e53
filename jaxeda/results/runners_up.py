"""Good points with other discrete values than the answer's: every choice if there are few, and else its neighbours."""

from typing import Any

import jax
import numpy as np

from jaxeda.core.arrays import on_host, xp
from jaxeda.model import numbering
from jaxeda.model.model import Model
from jaxeda.model.space import Space
from jaxeda.model.variables import Floats
from jaxeda.nlp import interior_point
from jaxeda.nlp.local import Task
from jaxeda.run import host_model
from jaxeda.run.runs import SOLUTIONS
from jaxeda.search import cost_model, scoring
from jaxeda.search.order import Points
from jaxeda.search.polish import polished

_BARRIER = 3e-3  # A neighbour starts near its optimum, and need not move far.
_ROUNDS, _MOST_A_ROUND, _MOST_PAIRS = 4, 400, 600
_MOST_HESSIAN = 1e6  # In operations. Beyond it, solving for the reals of hundreds of neighbours takes minutes.
_MOST_NUMBERS = 500_000  # In the neighbours of one kind.


def runners_up(model: Model, answer: Points, seen: Floats) -> Points:
    """Up to `SOLUTIONS` feasible points as columns, with `answer` first. `seen` are worth a look. Call in float64."""
    space, r, random = model.space, model.space.reals, np.random.default_rng(0)
    solves = r > 0 and not cost_model.is_large(model) and space.size * model.functions.arithmetic < _MOST_HESSIAN
    model = host_model.of(model, host_model.read(model).tape if solves else None)
    with on_host():
        found: Any = jax.tree.map(lambda part: np.asarray(part)[..., None], answer)
        most = _MOST_A_ROUND if r or model.functions.calls_host else cost_model.MOST_TO_ENUMERATE
        if (count := numbering.choices(space)) <= most:
            x: Any = np.vstack([np.tile(found.x[:r], int(count)), numbering.numbered(space, xp.arange(count))])
            return _best(found, _scored(model, x, solves), r)
        tried = {answer.x[r:].tobytes()}
        for _ in range(_ROUNDS):
            x = np.hstack([seen, *(_neighbours(space, point, random) for point in found.x.T)])
            new = {key: j for j, point in enumerate(x.T) if (key := point[r:].tobytes()) not in tried}
            if not (new := dict(list(new.items())[:_MOST_A_ROUND])):
                break
            tried |= new.keys()
            found = _best(found, _scored(model, x[:, list(new.values())], solves), r)
        return found


def _best(found: Points, more: Points, reals: int) -> Points:
    """The answer stays first, so a point that beats it by more than rounding is left out."""
    least = found.objective[0]
    both = found.join(more.take((more.violation == 0) & (more.objective >= least - 1e-9 * (abs(least) + 1e-3))))
    both = both.take(np.argsort(np.maximum(both.objective, least), kind="stable")[: 2 * SOLUTIONS])  # type: ignore[arg-type]
    return both.take(np.sort(np.unique(both.x[reals:], axis=1, return_index=True)[1])[:SOLUTIONS])  # type: ignore[arg-type]


def _neighbours(space: Space, x: Floats, random: np.random.Generator) -> Floats:
    """One discrete variable moves by one place, or two move opposite ways, or two exchange their places."""
    r, d = space.reals, space.discretes
    at = space.grid.position(x[r:, None])  # type: ignore[arg-type]
    most = int(np.clip(_MOST_NUMBERS // space.size, 4, _MOST_PAIRS))
    first, second = np.divmod(random.choice(d * d, min(d * d, most), replace=False), d)
    up, down = (np.arange(d)[:, None] == index for index in (first, second))
    single = np.arange(d)[:, None] == random.permutation(d)[:most]
    exchanged = np.where(up, at[second, 0], np.where(down, at[first, 0], at))
    at = xp.hstack([at + single, at - single, exchanged, at + up - down])
    return space.snap(np.vstack([np.tile(x[:r, None], at.shape[1]), space.grid.value(at)])) + 0.0  # type: ignore[arg-type,return-value]


def _scored(model: Model, x: Any, solves: bool) -> Points:
    """With `solves`, each point's reals are solved for, and it is the best of the roundings of that."""
    if solves:
        return polished(model, interior_point.solve, Task(x, _BARRIER))[0]
    return scoring.evaluate(model, x, xp.ones(x.shape[1], bool)).points
