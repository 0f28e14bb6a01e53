"""Good mixed-integer points of a quadratic model.

The relaxation is solved first. Near its optimum, the cost of a rounding is about a quadratic form, so roundings are
drawn one integer at a time, each given those before it (Babai's nearest plane, with Klein's randomisation). The reals
follow the integers. The best roundings and their neighbours are then ranked by the model itself.
"""

import functools
from collections.abc import Callable

import numpy as np

from jaxeda.methods.derivative_free import tuning
from jaxeda.model.variables import Floats
from jaxeda.nlp import quadratic_program, sqp
from jaxeda.nlp.sqp import Quadratics


class Proposals:
    """`model` is a function of (point − `centre`) / `units`. The first `reals` variables are real."""

    def __init__(
        self, model: Quadratics, centre: Floats, units: Floats, bounds: tuple[Floats, Floats], reals: int
    ) -> None:
        self._model, self._centre, self._units, self._reals = model, centre, units, reals
        self._lower, self._upper = bounds
        box = self._steps(self._lower), self._steps(self._upper)
        self._relaxed = sqp.minimise(model, *box, np.zeros(len(model.values) - 1), tuning.RELAXED_ITERATIONS)
        self._optimum = centre + units * self._relaxed.step
        self._spread = self._inverse_cost(*box)

    def best(self, count: int, is_new: Callable[[Floats], bool], random: np.random.Generator) -> Floats:
        """Up to `count` points with distinct discrete values that `is_new` accepts, best first."""
        r = self._reals
        if r == len(self._centre):
            return self._optimum[None]
        pool = self._completed(self._roundings(random))
        for _ in range(tuning.MODEL_MOVES):
            leader = pool[np.argmin(self._merits(pool))]
            pool = np.vstack([pool, self._completed(leader[r:] + _moves(len(leader) - r))])
        found, needs_solves = dict[bytes, Floats](), r > 0 and len(self._model.values) > 1
        for point in pool[np.argsort(self._merits(pool), kind="stable")]:
            if (key := point[r:].tobytes()) not in found and is_new(point):
                found[key] = point
            if len(found) == count + tuning.SPARE_PROPOSALS * needs_solves:
                break
        points = np.reshape(list(found.values()), (-1, len(self._centre)))
        return self._with_reals_solved(points)[:count] if needs_solves and found else points

    def _steps(self, points: Floats) -> Floats:
        return (points - self._centre) / self._units

    def _inverse_cost(self, lower: Floats, upper: Floats) -> Floats:
        """The inverse of the quadratic form, in the units of the points. Leaving an active bound or row costs too."""
        step, multipliers, _ = self._relaxed
        there = self._model.moved(step)
        hessian, gradient = sqp.lagrangian(there, multipliers)
        normals = there.gradients[1:] * np.sqrt(multipliers / there.slopes[1:])[:, None]
        force = np.abs(gradient + multipliers @ there.gradients[1:]) * ((step <= lower) | (step >= upper))
        stiffness = tuning.ACTIVE_STIFFNESS * (normals.T @ normals + np.diag(force))
        root = quadratic_program.inverse_root(hessian + stiffness, 1e3 * there.gradients[0]) * self._units[:, None]
        return root @ root.T

    def _roundings(self, random: np.random.Generator) -> Floats:
        r = self._reals
        spread, lower, upper = self._spread[r:, r:].copy(), self._lower[r:], self._upper[r:]
        at = np.tile(self._optimum[r:], (tuning.ROUNDINGS, 1))
        noise = random.standard_normal(at.shape) * np.linspace(0, 0.6, len(at))[:, None]
        for k in np.argsort(spread.diagonal()):
            whole = np.minimum(np.maximum(np.rint(at[:, k] + noise[:, k]), lower[k]), upper[k])
            response = spread[k] / spread[k, k] if spread[k, k] > 0 else 0 * spread[k]
            at += (whole - at[:, k])[:, None] * response
            at[:, k], spread = whole, spread - spread[k][:, None] * response
        return np.rint(np.vstack([at, self._centre[r:]]))

    @functools.cached_property
    def _response(self) -> Floats:
        """How the best reals move with the integers."""
        r = self._reals
        return np.asarray(np.linalg.lstsq(self._spread[r:, r:], self._spread[r:, :r])[0], np.float64)

    def _completed(self, integers: Floats) -> Floats:
        r = self._reals
        integers = np.minimum(np.maximum(integers, self._lower[r:]), self._upper[r:]) + 0.0
        if not r:
            return integers
        reals = self._optimum[:r] + (integers - self._optimum[r:]) @ self._response
        return np.hstack([np.minimum(np.maximum(reals, self._lower[:r]), self._upper[:r]), integers])

    def _merits(self, points: Floats) -> Floats:
        """Where there are reals to mend it, a breach is charged at about its multiplier, and otherwise in full."""
        values, slopes = self._model.at(self._steps(points)), self._model.slopes
        usual = slopes[0] / slopes[1:]
        prices = 1.5 * self._relaxed.multipliers + 0.5 * usual if self._reals else 1e4 * usual
        return values[:, 0] + np.maximum(values[:, 1:], 0) @ prices

    def _with_reals_solved(self, points: Floats) -> Floats:
        reals, ranks = slice(self._reals), []
        for point in points:
            model = self._model.moved(self._steps(point)).of(reals)
            lower, upper = ((bound - point)[reals] / self._units[reals] for bound in (self._lower, self._upper))
            step, _, is_feasible = sqp.minimise(model, lower, upper, self._relaxed.multipliers, 2)
            values = model.at(step)
            point[reals] += step * self._units[reals]
            ranks.append((values[0], 0 if is_feasible else np.sum(np.maximum(values, 0)[1:] / self._model.slopes[1:])))
        return points[np.lexsort(np.transpose(ranks))]


@functools.cache
def _moves(n: int) -> Floats:
    """One integer moves by one, or two do if there are few."""
    single = np.vstack([np.eye(n), -np.eye(n)])
    i, j = np.triu_indices(2 * n if n <= tuning.MOST_FOR_MIXED_TERMS else 0, 1)
    return np.vstack([single, single[i] + single[j]])
