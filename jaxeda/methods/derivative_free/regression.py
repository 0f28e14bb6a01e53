"""Quadratic models of the objective and the constraints, fitted to points of the archive."""

import functools
from typing import Any

import numpy as np

from jaxeda.methods.derivative_free import tuning
from jaxeda.model.variables import Floats
from jaxeda.nlp.sqp import Quadratics

_RIDGES = 1e-13, 1e-10, 1e-8  # On the linear, square and mixed terms. With few points, the later kinds give way.


def terms(n: int) -> int:
    """How many coefficients a model in this many variables has."""
    return 1 + n + len(_pairs(n)[0])


@functools.cache
def _pairs(n: int) -> tuple[Any, Any]:
    """The squares first. With many variables there are no mixed terms."""
    i, j = np.triu_indices(n if n <= tuning.MOST_FOR_MIXED_TERMS else 0, 1)
    return np.append(np.arange(n), i), np.append(np.arange(n), j)


def fitted(steps: Floats, values: Floats, weights: Floats) -> Quadratics | None:
    """By weighted least squares, for `steps` of a size of about 1. None if the numbers are out of range."""
    from scipy.linalg.lapack import dposv

    (count, n), origin = steps.shape, values[np.argmax(weights)]
    i, j = _pairs(n)
    across = np.ascontiguousarray(steps.T)
    design = np.vstack([np.ones(count), across, across[i] * across[j]]) * weights
    normal = design @ design.T
    normal.flat[:: len(normal) + 1] += np.trace(normal) / len(normal) * np.repeat(_RIDGES, [1 + n, n, len(i) - n])
    _, found, failed = dposv(normal, design @ ((values - origin) * weights[:, None]))
    if failed or not np.isfinite(found).all():
        return None
    half = np.zeros((values.shape[1], n, n))
    half[:, i, j] = found[1 + n :].T
    return Quadratics(origin + found[0], found[1 : 1 + n].T, half + half.mT)


def is_affordable(variables: int, functions: int, most_variables: int = tuning.MOST_FOR_MODELS) -> bool:
    return variables <= most_variables and functions * variables**2 <= tuning.MOST_HESSIAN_ENTRIES
