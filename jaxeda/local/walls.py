"""Find the jumps, from `floor`, `where` or a table, that block a local solve, and make them bounds.

Derivatives do not see a jump, so Newton's method keeps stepping into it and stalls in every variable at once. Behind a
bound the model is smooth again, and an optimum on the very edge of the jump is found like any other.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda.local import elastic
from jaxeda.model.model import Model

_HALVINGS = 24
_FINEST = 2.0**-_HALVINGS
_ENDS = (0, 1, _FINEST, 1 - _FINEST)


def cost(model: Model) -> int:
    return (len(_ENDS) + _HALVINGS) * model.space.reals


def bounds(model: Model, x: Array, step: Array, prices: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The bounds, moved up to any upward jump that a real variable meets on its own share of `step`."""
    n, r = model.space.size, model.space.reals
    step = (jnp.clip(x + step, lower, upper) - x)[:r]

    def priced(share: Array) -> Array:
        """The objective and the priced breaches, (reals, 1 + sides), with each real moved alone."""
        rows = jax.vmap(model.rows)(jnp.clip(x + (share * step)[:, None] * np.eye(r, n, dtype=x.dtype), lower, upper))
        values = jax.vmap(lambda row: jnp.append(row[0], prices * elastic.sides(model, row)))(rows)
        return jnp.where(jnp.isfinite(values), values, 1e30)

    def probe(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """The first probes take the ends, and the gentler of the slopes there, since an end may lie on a jump.
        Each later one keeps the half in which that slope explains less."""
        near, width, at_near, at_far, slope = carry
        halving = k >= len(_ENDS)
        values = priced(
            jnp.where(halving, near + width / 2, jnp.asarray(_ENDS, x.dtype)[jnp.minimum(k, len(_ENDS) - 1)])
        )
        at_end = jnp.where(k == 2, values - at_near, at_far - values) / _FINEST
        slope = jnp.where((k == 2) | ((k == 3) & (jnp.abs(at_end) < jnp.abs(slope))), at_end, slope)
        first, second = (
            jnp.sum(jnp.abs(rise - slope * width / 2), axis=1) for rise in (values - at_near, at_far - values)
        )
        onwards = halving & (second > first)
        at_near = jnp.where(((k == 0) | onwards)[:, None], values, at_near)
        at_far = jnp.where(((k == 1) | (halving & ~onwards))[:, None], values, at_far)
        return near + onwards * width / 2, jnp.where(halving, width / 2, width), at_near, at_far, slope

    blank = jnp.zeros((r, 1 + len(prices)))
    first: tuple[Array, ...] = (jnp.zeros(r), jnp.ones(()), blank, blank, blank)
    near, width, at_near, at_far, slope = lax.fori_loop(0, len(_ENDS) + _HALVINGS, probe, first)
    before, after = (values[:, 0] + jnp.sum(jnp.maximum(values[:, 1:], 0), axis=1) for values in (at_near, at_far))
    rounding = 1e3 * jnp.finfo(x.dtype).eps * jnp.sum(jnp.abs(at_near), axis=1)
    smooth = 1e3 * width * jnp.sum(jnp.abs(slope), axis=1) + rounding
    blocked, wall = after - before > smooth, x[:r] + near * step
    lower = lower.at[:r].set(jnp.where(blocked & (step < 0), wall, lower[:r]))
    return lower, upper.at[:r].set(jnp.where(blocked & (step > 0), wall, upper[:r]))
