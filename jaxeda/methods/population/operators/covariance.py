"""Covariance matrix adaptation for mixed variables, in JAX or NumPy. Points are rows, in `Coordinates`.

The update is that of Hansen's tutorial (arXiv 1604.00772), with negative weights, and with a Cholesky factor in the
place of the symmetric root. Integers keep a margin, as a lower bound on their deviation, and a changed one counts from
the centre of its cell (Marty, Hansen, Auger, Semet and Héron, PPSN 2024). Labels have a distribution of their own with
a margin, as in CatCMA (Hamano, Saito, Nomura, Uchida and Shirakawa, GECCO 2024).

A separable distribution holds only the diagonal of each matrix, and learns it faster (Ros and Hansen, PPSN 2008).
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxeda.core.arrays import filled, xp
from jaxeda.errors import InputError
from jaxeda.model.coordinates import Coordinates

POOL = 32  # The distribution of a label is held as this many draws from it.
_MOST_FOR_A_MATRIX = 5000  # Variables. An update holds about ten such matrices, of 200 MB each.


class Gaussian(NamedTuple):
    mean: Any
    scale: Any  # σ for each variable.
    covariance: Any
    root: Any  # Its Cholesky factor, which is NaN once rounding has made it indefinite,
    inverse_root: Any  # and the inverse of that.
    path: Any  # p_c.
    step_path: Any  # p_σ.
    age: Any
    labels: Any  # (POOL, variables), with NaN for a uniform draw.

    @property
    def deviations(self) -> Any:
        return self.scale * xp.sqrt(_diagonal(self.covariance))


class Rates(NamedTuple):
    weights: Any  # By rank. The positive ones sum to 1.
    parents: float  # μ_eff.
    of_path: float
    of_step_path: float
    rank_one: float
    rank_mu: float
    damping: float


@functools.cache
def rates(n: int, members: int, is_separable: bool = False) -> Rates:
    """The defaults of the tutorial's Table 1."""
    raw = math.log((members + 1) / 2) - np.log(np.arange(1, members + 1))
    good, bad = np.maximum(raw, 0), np.minimum(raw, 0)
    parents, losers = (float(part.sum() ** 2 / (part @ part)) for part in (good, bad))
    faster = (n + 2) / 3 if is_separable else 1
    rank_one = faster * 2 / ((n + 1.3) ** 2 + parents)
    rank_mu = min(1 - rank_one, faster * 2 * (parents - 1.75 + 1 / parents) / ((n + 2) ** 2 + parents))
    negative = min(1 + rank_one / rank_mu, 1 + 2 * losers / (parents + 2), (1 - rank_one - rank_mu) / (n * rank_mu))
    of_path, of_step_path = (4 + parents / n) / (n + 4 + 2 * parents / n), (parents + 2) / (n + parents + 5)
    damping = 1 + 2 * max(math.sqrt((parents - 1) / (n + 1)) - 1, 0) + of_step_path
    weights = good / good.sum() - negative * bad / bad.sum()
    return Rates(weights, parents, of_path, of_step_path, rank_one, rank_mu, damping)


def first_gaussian(mean: Any, scale: Any, is_separable: bool = False) -> Gaussian:
    if (n := len(mean)) > _MOST_FOR_A_MATRIX and not is_separable:
        raise InputError(
            f"CMA-ES learns a matrix with an entry for each pair of variables, so it takes at most "
            f'{_MOST_FOR_A_MATRIX:,} variables, not {n:,}; the algorithm "hybrid" takes any number'
        )
    zeros = filled(n)
    eye = np.ones(n, zeros.dtype) if is_separable else np.eye(n, dtype=zeros.dtype)
    return Gaussian(mean, scale, eye, eye, eye, zeros, zeros, filled(()), filled((POOL, len(mean)), np.nan))


def sample(gaussian: Gaussian, within: Coordinates, normal: Any, uniform: Any) -> tuple[Any, Any]:
    """The steps y, and the valid points that they lead to. `uniform` is (2, members, variables), and for labels."""
    steps = _mapped(gaussian.root, normal)
    at = gaussian.mean + gaussian.scale * steps
    if within.space.grid.labels:
        margin = 0.3 / (xp.sum(within.is_label) + 1)
        drawn = xp.take_along_axis(gaussian.labels, (uniform[0] * POOL).astype(int), axis=0)
        anything = within.low + uniform[1] * within.span
        is_free = xp.isnan(drawn) | ((uniform[0] * POOL) % 1 < margin)
        at = xp.where(within.is_label, xp.where(is_free, anything, drawn), at)
    return steps, within.valid(at)


def updated(gaussian: Gaussian, within: Coordinates, steps: Any, at: Any, margin: Any, uniform: Any) -> Gaussian:
    """After a generation whose members are given best first. `uniform` has the shape of `labels`.

    The deviation of an integer stays at least `margin`.
    """
    (members, n), old, is_separable = steps.shape, gaussian, gaussian.covariance.ndim == 1
    weights, parents, of_path, of_step_path, rank_one, rank_mu, damping = rates(n, members, is_separable)
    weights = weights.astype(steps.dtype)
    good = np.maximum(weights, 0)
    steps = xp.where(good[:, None] > 0, _as_evaluated(old, within, steps, at), steps)
    lengths = xp.sum(_mapped(old.inverse_root, steps) ** 2, axis=1) + 1e-30
    longest = math.sqrt(n) + 2 * n / (n + 2)  # A point that was not sampled may be anywhere (Hansen, arXiv 1110.4181).
    steps = steps * xp.where(good > 0, xp.minimum(longest / xp.sqrt(lengths), 1), xp.sqrt(n / lengths))[:, None]

    move, age = good @ steps, old.age + 1
    step_path = _cumulated(old.step_path, _mapped(old.inverse_root, move), of_step_path, parents)
    length = xp.sqrt(step_path @ step_path) / (math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n)))
    is_calm = length < (1.4 + 2 / (n + 1)) * xp.sqrt(1 - (1 - of_step_path) ** (2 * age))
    path = _cumulated(old.path, xp.where(is_calm, move, 0), of_path, parents)
    kept = 1 - rank_one * xp.where(is_calm, 1, 1 - of_path * (2 - of_path)) - rank_mu * float(weights.sum())
    if is_separable:
        covariance = kept * old.covariance + rank_one * path**2 + rank_mu * weights @ steps**2
    else:
        covariance = kept * old.covariance + rank_one * path[:, None] * path + rank_mu * (steps.T * weights) @ steps

    roots = xp.sqrt(_diagonal(covariance))
    scale = xp.minimum(
        old.scale * xp.exp(xp.minimum(of_step_path / damping * (length - 1), 1)), _widest(within) / roots
    )
    scale = xp.where(within.is_integer, xp.maximum(scale, margin / roots), scale)
    mean = old.mean + old.scale * move
    mean = xp.where(within.is_key, mean, xp.clip(mean, within.lower, within.upper))
    labels = _learned(old.labels, at, good, uniform) if within.space.grid.labels else old.labels
    return Gaussian(mean, scale, covariance, *_factors(covariance), path, step_path, age, labels)


def _diagonal(matrix: Any) -> Any:
    return matrix if matrix.ndim == 1 else matrix.diagonal()


def _mapped(matrix: Any, steps: Any) -> Any:
    """The matrix times one step, or times each row of `steps`."""
    if matrix.ndim == 1:
        return matrix * steps
    return matrix @ steps if steps.ndim == 1 else steps @ matrix.T


def _as_evaluated(gaussian: Gaussian, within: Coordinates, steps: Any, at: Any) -> Any:
    """The steps to where the points really were: within the bounds, and at the centre of a new integer's cell."""
    drawn = xp.clip(gaussian.mean + gaussian.scale * steps, at - 0.5, at + 0.5)
    stays = within.is_integer & (at == xp.round(gaussian.mean))
    taken = (xp.where(stays, drawn, at) - gaussian.mean) / gaussian.scale
    return xp.where((within.is_real | within.is_integer) & (within.lower < within.upper), taken, steps)


def _cumulated(path: Any, move: Any, rate: float, parents: float) -> Any:
    return (1 - rate) * path + math.sqrt(rate * (2 - rate) * parents) * move


def _widest(within: Coordinates) -> Any:
    return xp.minimum(xp.maximum(within.upper - within.lower, within.span), 1e18) / 2


def _learned(pool: Any, at: Any, weights: Any, uniform: Any) -> Any:
    """A share of the pool is drawn anew from the parents, by their weights."""
    share = 0.15
    parent = xp.minimum(xp.searchsorted(np.cumsum(weights), uniform / share), len(at) - 1)
    return xp.where(uniform < share, xp.take_along_axis(at, parent, axis=0), pool)


def _factors(covariance: Any) -> tuple[Any, Any]:
    if covariance.ndim == 1:
        return (root := xp.sqrt(covariance)), 1 / root
    if not xp.is_numpy:
        root = xp.linalg.cholesky(covariance)
        return root, jax.scipy.linalg.solve_triangular(root, xp.eye(len(root), dtype=root.dtype), lower=True)
    from scipy.linalg.lapack import dpotrf, dtrtri

    root, failed = dpotrf(covariance, lower=1)
    return (root * np.nan,) * 2 if failed else (root, dtrtri(root, lower=1)[0])


def tolerated(violation: Any) -> Any:
    """The violations, with those of the least violating third counted as 0, so that the objective has a say."""
    level = xp.sort(violation)[len(violation) // 3]
    return xp.where((violation <= level) & (violation < np.inf), 0, violation)
