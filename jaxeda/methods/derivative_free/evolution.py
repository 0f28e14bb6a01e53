"""One run of CMA-ES, helped by a quadratic surrogate.

While the surrogate ranks new points well, some generations are scored by it alone, and its best point joins the next
real one. That follows Loshchilov, Schoenauer and Sebag (GECCO 2012) and Hansen (GECCO 2019).
"""

import numpy as np

from jaxeda.methods.derivative_free import regression, tuning
from jaxeda.methods.derivative_free.archive import Archive, Index, SubSearch
from jaxeda.methods.derivative_free.options import Options
from jaxeda.methods.derivative_free.proposals import Proposals
from jaxeda.methods.population import covariance
from jaxeda.model.coordinates import Coordinates
from jaxeda.model.variables import Floats
from jaxeda.nlp.sqp import Quadratics


class Evolution:
    """It searches the first variables, those of `within`. The others keep their values in `start`."""

    def __init__(
        self,
        archive: Archive,
        options: Options,
        within: Coordinates,
        start: Floats,
        spread: float,
        members: int,
        random: np.random.Generator,
    ) -> None:
        self._archive, self._options, self._within, self._random = archive, options, within, random
        self._members, (mean, self._held) = members, np.split(start, [within.space.size])
        is_separable = len(mean) > tuning.MOST_FOR_A_COVARIANCE_MATRIX
        self._gaussian = covariance.first_gaussian(mean, spread * within.span, is_separable)
        self._seen: dict[int, None] = {}  # In the order in which they last came.
        self._model: Quadratics | None = None  # Of (point − centre) / units.
        self._centre = self._units = mean
        self._agreement = 0.0  # Kendall's τ between the surrogate and new points, smoothed.

    def run(self, last_call: float) -> SubSearch[int]:
        """Its best point, once it has converged or stalled, or the archive has `last_call` points."""
        archive, best, stalled, medians = self._archive, -1, 0, list[float]()
        n = self._within.space.size
        patience = tuning.STALL[0] + tuning.STALL[1] * n / self._members
        while stalled < patience and not self._has_converged():
            steps, at = self._sample()
            self._inject(steps, at, best)
            numbers = yield np.hstack([at, np.tile(self._held, (len(at), 1))])
            leader = int(archive.in_order(numbers)[0])
            medians.append(float(np.sort(archive.objective[numbers])[len(numbers) // 2]))
            is_progress = best < 0 or archive.better(leader, best) or medians[-1] < min(medians[:-1])
            best, stalled = (
                leader if best < 0 or archive.better(leader, best) else best,
                0 if is_progress else stalled + 1,
            )
            if archive.count >= last_call:
                break
            self._judge_the_model(at, archive.sides[numbers])
            self._learn(steps, at, archive.sides[numbers])
            self._fit(numbers)
            for _ in range(self._free_generations()):
                if not self._has_converged():
                    steps, at = self._sample()
                    self._learn(steps, at, self._predicted(at))
        return best

    def _sample(self) -> tuple[Floats, Floats]:
        shape, labels = (self._members, self._within.space.size), self._within.space.grid.labels
        uniform = self._random.random((2, *shape)) if labels else None
        return covariance.sample(self._gaussian, self._within, self._random.standard_normal(shape), uniform)

    def _learn(self, steps: Floats, at: Floats, sides: Floats) -> None:
        objective, violation = _scores(sides)
        order, labels = np.lexsort((objective, covariance.tolerated(violation))), self._within.space.grid.labels
        uniform = self._random.random(self._gaussian.labels.shape) if labels else None
        self._gaussian = covariance.updated(
            self._gaussian, self._within, steps[order], at[order], tuning.MARGIN, uniform
        )

    def _has_converged(self) -> bool:
        """The integers are at their margin, and the reals are near enough for a local solve to finish.

        That cannot be trusted where the surrogate has been wrong, so there the run itself goes much further.
        """
        gaussian, within = self._gaussian, self._within
        spread = tuning.LEAST_SPREAD if self._agreement > tuning.SMOOTH_AGREEMENT else tuning.LEAST_RUGGED_SPREAD
        least = np.where(within.is_real, spread * within.span, tuning.SETTLED * tuning.MARGIN)
        moving = (within.is_real | within.is_integer) & (within.lower < within.upper)
        is_settled = np.all(gaussian.deviations[moving] <= least[moving]) and not within.space.grid.labels
        return bool(is_settled) or not np.isfinite(gaussian.inverse_root.sum() + gaussian.scale.sum())

    def _fit(self, numbers: Index) -> None:
        archive, n = self._archive, self._within.space.size
        for number in numbers[archive.are_usable(numbers)].tolist():
            self._seen[number] = self._seen.pop(number, None)
        is_due = self._agreement > tuning.USEFUL_AGREEMENT / 2 or self._gaussian.age % 4 == 0
        self._model = None
        is_affordable = regression.is_affordable(n, archive.sides.shape[1], tuning.MOST_FOR_A_SURROGATE)
        if not (is_due and is_affordable and n < len(self._seen)) or self._within.space.grid.labels:
            return
        most = max(round(tuning.RECENT_PER_TERM * regression.terms(n)), 2 * self._members)
        self._seen = dict.fromkeys(recent := [k for k in list(self._seen)[-most:] if archive.are_usable(k)])
        if not recent:
            return
        self._centre, self._units = self._gaussian.mean, self._gaussian.deviations
        places = np.argsort(np.lexsort(_scores(archive.sides[recent])))
        weights = 1 - 0.95 * places / len(places)
        self._model = regression.fitted(
            (archive.at[recent, :n] - self._centre) / self._units, archive.sides[recent], weights
        )

    def _predicted(self, at: Floats) -> Floats:
        assert self._model is not None
        return self._model.at((at - self._centre) / self._units)

    def _judge_the_model(self, at: Floats, sides: Floats) -> None:
        if self._model is not None:
            ranks = [np.argsort(np.lexsort(_scores(values))) for values in (sides, self._predicted(at))]
            tau = np.sum(np.sign((ranks[0] - ranks[0][:, None]) * (ranks[1] - ranks[1][:, None]))) / (
                len(at) ** 2 - len(at)
            )
            self._agreement += 0.4 * (tau - self._agreement)

    def _free_generations(self) -> int:
        trust = (self._agreement - tuning.USEFUL_AGREEMENT) / (1 - tuning.USEFUL_AGREEMENT)
        return 0 if self._model is None else max(round(self._options.free_generations * trust), 0)

    def _inject(self, steps: Floats, at: Floats, best: int) -> None:
        """Put the surrogate's best new point in the place of the first member."""
        if self._model is None or self._agreement < self._options.agreement_to_inject:
            return
        within, gaussian, reals = self._within, self._gaussian, self._within.space.reals
        reach = tuning.INJECTION_REACH * self._units
        lower, upper = np.maximum(self._centre - reach, within.lower), np.minimum(self._centre + reach, within.upper)
        bounds = np.where(within.is_real, lower, np.floor(lower)), np.where(within.is_real, upper, np.ceil(upper))

        def is_new(point: Floats) -> bool:
            return bool(reals) or within.values(point[None]).tobytes() not in self._archive.numbers

        for point in Proposals(self._model, self._centre, self._units, bounds, reals).best(1, is_new, self._random):
            steps[0], at[0] = (point - gaussian.mean) / gaussian.scale, point


def _scores(sides: Floats) -> tuple[Floats, Floats]:
    """The objective, and the violation with each constraint measured against its spread among these points."""
    failed, violation = np.isnan(sides[:, 0]), np.zeros(len(sides))
    if sides.shape[1] > 1 and not failed.all():
        spread = sides[~failed, 1:].std(axis=0)
        violation = np.maximum(sides[:, 1:], 0) @ (1 / np.where(spread > 0, spread, 1))
    return sides[:, 0], np.where(failed, np.inf, violation)
