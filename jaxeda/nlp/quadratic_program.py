"""Small dense quadratic programs on the host, as least-distance problems that SciPy's NNLS solves exactly.

The reduction is that of Lawson and Hanson, Solving Least Squares Problems (1974), chapter 23.
"""

import numpy as np

from jaxeda.model.variables import Floats

_LEAST_CURVATURE = 1e-6  # As a share of the gradient. The variables are to be scaled to moves of about 1.


def inverse_root(hessian: Floats, gradient: Floats) -> Floats:
    """T for which (T Tᵀ)⁻¹ is the Hessian, with each eigenvalue made positive."""
    values, vectors = np.linalg.eigh(hessian)
    values = np.abs(values)
    least = _LEAST_CURVATURE * np.sqrt(gradient @ gradient) + 1e-13 * values.max()
    return vectors / np.sqrt(np.maximum(values, least or 1.0))


def solve(
    root: Floats, gradient: Floats, rows: Floats, limits: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, Floats] | None:
    """The best d within the bounds for which `rows` d <= `limits`, and the rows' multipliers, or None if there is none.

    `root` is from `inverse_root`.
    """
    free = -root @ (gradient @ root)
    room = np.concatenate([limits - rows @ free, upper - free, free - lower])
    if room.min() >= 0:
        return free, np.zeros(len(rows))
    normals = np.vstack([rows @ root, root, -root])
    lengths = np.sqrt(np.sum(normals * normals, axis=1))
    if np.any((lengths == 0) & (room < 0)):
        return None
    lengths[lengths == 0] = 1
    room /= lengths
    unit, aim = -room.min(), np.zeros(len(free) + 1)
    system, aim[-1] = np.vstack([normals.T / -lengths, np.minimum(room / unit, 1e12) * -1]), 1
    if (weights := _non_negative_least_squares(system, aim)) is None:
        return None
    residual = system @ weights - aim
    if not residual[-1] < -1e-11:
        return None
    stretch = unit / -residual[-1]
    step = np.minimum(np.maximum(free + root @ residual[:-1] * stretch, lower), upper)
    return step, (weights * stretch / lengths)[: len(rows)]


def least_violating(rows: Floats, limits: Floats, lower: Floats, upper: Floats) -> Floats:
    """A short d within the bounds that minimises the sum of the squares by which `rows` d exceeds `limits`."""
    count, n = rows.shape
    root, wide = np.diag(np.append(np.full(n, 1e3), np.ones(count))), np.full(count, np.inf)
    elastic = np.hstack([rows, -np.eye(count)])
    found = solve(root, np.zeros(n + count), elastic, limits, np.append(lower, -wide), np.append(upper, wide))
    return np.zeros(n) if found is None else found[0][:n]


def _non_negative_least_squares(system: Floats, aim: Floats) -> Floats | None:
    from scipy.optimize import nnls  # It is slow to import.

    try:
        return np.asarray(nnls(system, aim)[0])
    except (RuntimeError, ValueError):  # Too many iterations, or a number that is not finite.
        return None
