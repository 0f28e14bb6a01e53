"""Find the jumps, from `floor`, `where` or a table, that block a local solve, and make them bounds.

Derivatives do not see a jump, so Newton's method keeps stepping into it and stalls in every variable at once. Behind a
bound the model is smooth again, and an optimum on the very edge of the jump is found like any other.
"""

import numpy as np
from jax import Array

from jaxeda.core.arrays import filled, repeat, xp
from jaxeda.model.model import Model

_HALVINGS = 24
_FINEST = 2.0**-_HALVINGS
_ENDS = (0, 1, _FINEST, 1 - _FINEST)


def cost(model: Model) -> int:
    return (len(_ENDS) + _HALVINGS) * model.space.reals


def bounds(model: Model, x: Array, step: Array, penalties: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The bounds, moved up to any upward jump that a real variable meets on its own share of `step`."""
    n, r = model.space.size, model.space.reals
    step = (xp.clip(x + step, lower, upper) - x)[:r]

    def penalised(share: Array) -> Array:
        """The objective and the penalised breaches, (1 + sides, reals, lanes), with each real moved alone."""
        moves = (share * step)[:, None] * np.eye(r, n, dtype=x.dtype)[:, :, None]
        rows = model.rows(xp.clip(x + moves, lower, upper))
        values = xp.concatenate([rows[:, :1], penalties * model.sides(rows)], axis=1).transpose(1, 0, 2)
        return xp.where(xp.isfinite(values), values, 1e30)

    def probe(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """The first probes take the ends, and the gentler of the slopes there, since an end may lie on a jump.
        Each later one keeps the half in which that slope explains less."""
        near, width, at_near, at_far, slope = carry
        halving = k >= len(_ENDS)
        values = penalised(
            xp.where(halving, near + width / 2, xp.asarray(_ENDS, x.dtype)[xp.minimum(k, len(_ENDS) - 1)])
        )
        rises = values - at_near, at_far - values
        at_end = xp.where(k == 2, *rises) / _FINEST
        slope = xp.where((k == 2) | ((k == 3) & (xp.abs(at_end) < xp.abs(slope))), at_end, slope)
        first, second = (xp.sum(xp.abs(rise - slope * (width / 2)), axis=0) for rise in rises)
        onwards = halving & (second > first)
        at_near = xp.where((k == 0) | onwards, values, at_near)
        at_far = xp.where((k == 1) | (halving & ~onwards), values, at_far)
        return near + onwards * (width / 2), xp.where(halving, width / 2, width), at_near, at_far, slope

    blank = filled((1 + len(penalties), *step.shape))
    first: tuple[Array, ...] = (filled(step.shape), filled((), 1), blank, blank, blank)
    near, width, at_near, at_far, slope = repeat(len(_ENDS) + _HALVINGS, probe, first)
    before, after = (values[0] + xp.sum(xp.maximum(values[1:], 0), axis=0) for values in (at_near, at_far))
    rounding = 1e3 * np.finfo(x.dtype).eps * xp.sum(xp.abs(at_near), axis=0)
    smooth = 1e3 * width * xp.sum(xp.abs(slope), axis=0) + rounding
    blocked, edge = after - before > smooth, x[:r] + near * step
    lower = xp.concatenate([xp.where(blocked & (step < 0), edge, lower[:r]), lower[r:]])
    return lower, xp.concatenate([xp.where(blocked & (step > 0), edge, upper[:r]), upper[r:]])
