"""Simulated annealing for a sparse quadratic in free binaries, in many chains at once.

Binaries that share no term are drawn together. The chains' ends are then merged: where two points differ, each
connected patch of the difference can be taken or left by itself (Houdayer and Martin 1999).
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxeda.methods.mip.effort import Effort
from jaxeda.methods.mip.tabu import Quadratic
from jaxeda.model.variables import Floats
from jaxeda.symbolic.linear import Indices

_CHAINS, _SWEEPS, _MOST_NEIGHBOURS = 48, 1200, 30
_HOT, _COLD = 0.3, 0.05  # As shares of what a usual flip changes.


def suits(problem: Quadratic) -> bool:
    return not len(problem.ones) and int(np.count_nonzero(problem.hessian)) <= _MOST_NEIGHBOURS * len(problem.slope)


def search(problem: Quadratic, effort: Effort, start: Floats | None) -> Floats:
    """The best values found, which are no worse than `start`."""
    random, hessian, n = effort.random, sparse.csr_matrix(problem.hessian), len(problem.slope)
    middle = problem.slope + problem.hessian.sum(axis=1) / 2
    usual = np.sqrt(np.mean(np.sum(problem.hessian**2, axis=1) / 4 + middle**2)) or 1.0
    colours = _colours(hessian)
    order = np.argsort(colours, kind="stable")
    ends = np.searchsorted(colours[order], np.arange(colours.max() + 2))
    scaled, slope = (
        (hessian[order][:, order] / usual).astype(np.float32),
        np.float32(problem.slope[order, None] / usual),
    )
    classes = [(own, scaled[own]) for own in map(slice, ends, ends[1:])]
    x = random.integers(2, size=(n, _CHAINS)).astype(np.float32)
    noise = random.logistic(size=(8 * n + 1000, _CHAINS)).astype(np.float32)
    sweeps = max(min(_SWEEPS, effort.left // _CHAINS - 8), 0)
    for sweep, heat in enumerate([*np.geomspace(_HOT, _COLD, sweeps).tolist(), 0.01, 0.0, 0.0]):
        if not sweep % 64 and effort.is_stopped():
            break
        limits = noise[random.integers(len(noise) - n) :][:n] * heat - slope
        for own, rows in classes:
            x[own] = rows @ x < limits[own]
    effort.evaluations += _CHAINS * sweeps
    effort.of_arrays(sweeps * 6 * len(classes) + 400 * _CHAINS, sweeps * _CHAINS * (0.05 * hessian.nnz + 0.4 * n))
    chains = list(x[np.argsort(order)].T.astype(float))
    while len(chains) > 1:
        chains = [*chains[2:], _merged(problem.slope, hessian, *chains[:2])]
    return chains[0] if start is None else _merged(problem.slope, hessian, start, chains[0])


def _colours(hessian: sparse.csr_matrix) -> Indices:
    """Neighbours get different ones."""
    colours = np.full(hessian.shape[0], -1)
    for j in range(len(colours)):
        taken = set(colours[hessian.indices[hessian.indptr[j] : hessian.indptr[j + 1]]].tolist())
        colours[j] = min(set(range(len(taken) + 1)) - taken)
    return colours


def _merged(slope: Floats, hessian: sparse.csr_matrix, x: Floats, other: Floats) -> Floats:
    """`x`, with the patches that lower it taken from `other` or its complement, which in a cut is as good."""
    for donor in (other, 1 - other):
        at, change = np.flatnonzero(donor != x), donor - x
        patch = csgraph.connected_components(hessian[at][:, at], directed=False)[1]
        rise = np.bincount(patch, (change * (slope + hessian @ (x + change / 2)))[at])
        x = x.copy()
        x[at] += change[at] * (rise[patch] < 0)
    return x
