"""Branch and bound on local solves, for a convex model with few integers and dense rows, whose masters are slow.

A local solve's value is no proof, so this gives no bound.
"""

import numpy as np

from jaxeda.methods.mip import polishing, tuning
from jaxeda.methods.mip.effort import Effort
from jaxeda.methods.mip.presolved import Point, PresolvedModel
from jaxeda.nlp.local import ROUGH, Task

_MOST_NODES = 200
_ROUGHNESS, _BROKEN = 1e-3, 1e-4  # Of a relaxation's value, and of its rows.


def suits(presolved: PresolvedModel) -> bool:
    entries, integers = len(presolved.model.rows.row), presolved.integers
    dense = entries > max(tuning.DENSE_ENTRIES, tuning.DENSE_ROW * len(presolved.model.rows.lower))
    few = len(integers) <= tuning.MOST_INTEGERS_FOR_A_TREE and bool(np.all(integers < presolved.model.variables))
    return dense and few and presolved.is_provable


def search(presolved: PresolvedModel, effort: Effort, best: Point) -> tuple[Point, bool]:
    """Depth first. The best point, and whether the whole tree was searched."""
    model, integers, waiting = presolved.model, presolved.integers, [(presolved.box, best.z)]
    for _ in range(_MOST_NODES):
        if not waiting or effort.is_stopped():
            break
        (box, z), cutoff = waiting.pop(), best.objective if best.violation == 0 else np.inf
        if not box.fixed[integers].all():
            z, breach = polishing.solve_nlp(presolved, effort, box, Task(z, tuning.POLISHING_BARRIER, ROUGH, cutoff))
            value = model.cost @ presolved.columns_at(z[: model.variables])
            if breach > _BROKEN or value - _ROUGHNESS * abs(value) + model.offset > cutoff:
                continue
        off = np.abs(z - np.round(z))[integers] * ~box.fixed[integers]
        if off.max(initial=0) < 1e-4:
            point = polishing.polish(presolved, effort, np.clip(z, *box), tuning.POLISHING_BARRIER, cutoff)
            best = min(best, point, key=lambda point: point.rank)
            continue
        chosen = np.arange(len(z)) == integers[off.argmax()]
        below = box._replace(upper=np.where(chosen, np.floor(z), box.upper))
        above = box._replace(lower=np.where(chosen, np.ceil(z), box.lower))
        waiting += [(side, z) for side in ((below, above) if z[chosen][0] % 1 > 0.5 else (above, below))]
    return best, not waiting and best.violation == 0
