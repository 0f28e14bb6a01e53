"""The local solves of basin hopping, by SciPy: L-BFGS-B on an augmented Lagrangian, and SLSQP.

The first is cheap and rough. The second is a dense quasi-Newton method, which copes with equalities and ends exactly.
Each takes a point with its level, and returns its end and about the objective that an exact solve would have there.
"""

import functools
from typing import Any

import numpy as np

from jaxeda.methods.hopping.smooth import Smooth
from jaxeda.model.variables import Floats

_PENALTIES = 30, 100, 300, 1000  # Of each stage, in units of the objective.
_ITERATIONS, _ROUNDS, _ROWS_PER_VARIABLE = 150, 6, 1.5
_FIRST_STEP = 0.01  # Of a long move.


def by_penalties(model: Smooth, z: Floats, accuracy: float) -> tuple[Floats, float]:
    from scipy import optimize  # It is slow to import.

    (moves, lengths, unit), has_rows = model.units(z), len(model.bands) > 0
    # Its first step is the gradient itself, which these units keep short.
    scale = _FIRST_STEP * moves if has_rows else moves * np.sqrt(10 * _FIRST_STEP / unit)
    floors, multipliers = np.where(model.is_equality, -np.inf, 0), 0 * lengths
    bands, bounds = model.bands * ~model.is_equality, optimize.Bounds(model.lower / scale, model.upper / scale)
    unit, lengths = (unit, np.maximum(lengths, 0.3 * np.median(lengths))) if has_rows else (1, lengths)

    def merit(terms: Floats, u: Floats) -> tuple[float, Floats]:
        value, gradient = model.merit(u * scale, terms)
        return value / unit, gradient * scale / unit

    for weight in _PENALTIES if has_rows else [0]:
        penalties = weight * unit / lengths**2
        terms = np.array([penalties, multipliers / penalties - bands, floors])
        settings = {"maxiter": _ITERATIONS * (1 if has_rows else 10), "ftol": accuracy * 0.01**has_rows, "gtol": 0}
        found = optimize.minimize(
            functools.partial(merit, terms), z / scale, method="L-BFGS-B", jac=True, bounds=bounds, options=settings
        )
        rows = model.rows(z := found.x * scale)
        multipliers = np.maximum(multipliers + penalties * (rows[1:] - bands), floors)
    return z, float(rows[0] + multipliers @ np.where(multipliers != 0, rows[1:] - bands, 0))


def by_sqp(model: Smooth, z: Floats, accuracy: float) -> tuple[Floats, float]:
    """It gets the equalities and only the nearest inequalities, and is run again with more if it breaks any."""
    is_used = model.is_equality.copy()
    for number in range(_ROUNDS):
        rows, units = model.rows(z), model.units(z)
        distances = np.where(model.is_equality, -np.inf, (rows[1:] - model.bands) / units[1])
        if number and not np.any(distances[~is_used] > 1e-12):
            break
        is_used[np.argsort(-distances)[: int(_ROWS_PER_VARIABLE * len(z))]] = True
        z = _one_round(model, z, accuracy, is_used, *units)
    return z, float(model.rows(z)[0])


def _one_round(
    model: Smooth, z: Floats, accuracy: float, is_used: Any, moves: Floats, lengths: Floats, unit: float
) -> Floats:
    from scipy import optimize

    is_band, n = model.is_equality & (model.bands > 0), len(z)
    exact = np.flatnonzero(model.is_equality & ~is_band)
    sides = np.concatenate([np.flatnonzero((is_used & ~model.is_equality) | is_band), np.flatnonzero(is_band)])
    signs = np.where(np.arange(len(sides)) < len(sides) - is_band.sum(), -1, 1)

    @functools.lru_cache(1)
    def rows(u: bytes) -> Floats:
        return model.rows(np.frombuffer(u) * moves)

    @functools.lru_cache(1)
    def jacobian(u: bytes) -> Floats:
        model.charge(0, 2e-4 + 1.2e-9 * n * n * (3 * n + len(sides)))
        return model.jacobian(np.frombuffer(u) * moves) * moves

    def constraint(kind: str, at: Any, signs: Any) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda u: (signs * rows(u.tobytes())[1:][at] + model.bands[at]) / lengths[at],
            "jac": lambda u: (signs / lengths[at])[:, None] * jacobian(u.tobytes())[at],
        }

    found = optimize.minimize(
        lambda u: rows(u.tobytes())[0] / unit,
        np.clip(z, model.lower, model.upper) / moves,
        jac=lambda u: model.gradient(u * moves) * moves / unit,
        bounds=optimize.Bounds(model.lower / moves, model.upper / moves),
        constraints=[constraint(*each) for each in (("ineq", sides, signs), ("eq", exact, 1)) if len(each[1])],
        method="SLSQP",
        options={"maxiter": _ITERATIONS, "ftol": accuracy},
    )
    return found.x * moves if np.isfinite(found.x).all() else z  # type: ignore[no-any-return]
