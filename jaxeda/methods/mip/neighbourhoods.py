"""Which columns an LNS step may change: some integers, and enough of the rest to leave the nonconvex terms linear."""

import collections
import functools

import numpy as np

from jaxeda.methods.mip.presolved import PresolvedModel
from jaxeda.model.variables import Floats
from jaxeda.symbolic.linear import Flags, Indices, totals
from jaxeda.symbolic.terms import PRODUCT

KINDS = ("near", "near, and all zeros", "any, and all zeros", "runs", "rows")
_STEPS_OF_SPREAD, _REALS_PER_INTEGER = 6, 2.5


class Neighbourhoods:
    def __init__(self, presolved: PresolvedModel) -> None:
        self._presolved, rows, terms = presolved, presolved.model.rows, presolved.model.terms
        # Columns are linked by sharing a row or a term.
        links = np.concatenate([rows.row, np.tile(len(rows.lower) + np.arange(len(terms)), 3)])
        columns = np.concatenate([rows.column, terms.w, terms.a, terms.b])
        varying = ~presolved.box.fixed[columns]
        self._link, self._column, self._links = links[varying], columns[varying], len(rows.lower) + len(terms)
        self._lengths = np.bincount(self._link, minlength=self._links)
        self._degrees = np.bincount(self._column, minlength=len(presolved.model.cost))

    def freed(self, kind: str, share: float, z: Floats, random: np.random.Generator) -> Flags:
        """About this share of the integers, and the other columns if not too many."""
        integers, box = self._presolved.integers, self._presolved.box
        if kind.startswith("near"):
            score = self._nearness(z, random)[integers] * random.uniform(0.8, 1, len(integers))
        elif kind == "runs":  # Modellers number related variables together.
            score = (np.arange(len(integers)) * random.integers(1, 5) / len(integers) + random.random()) % 1
        elif kind == "rows":
            score = np.zeros(len(z))
            np.maximum.at(
                score, self._column, (random.random(self._links) ** np.where(self._lengths > 2, 1, 30))[self._link]
            )
            score = score[integers]
        else:
            score = random.random(len(integers))
        order = integers[np.argsort(-score, kind="stable")]
        if kind.endswith("zeros"):  # The few that are not 0 hold the decisions, and a freed one needs somewhere to go.
            order = order[z[order] > box.lower[order]]
        free = np.ones(len(z), bool)
        free[order[max(round(share * len(order)), 2) :]] = False
        if self._presolved.has_slow_masters:
            # A real that is in one row only, as one that names the objective is, must be able to follow the rest.
            reals = np.flatnonzero(
                ~self._presolved.model.integer & (self._degrees > 1) & (self._presolved.model.level == 0)
            )
            farthest_first = np.argsort(self._spread(order[free[order]], len(z))[reals], kind="stable")
            free[reals[farthest_first[: int((1 - min(_REALS_PER_INTEGER * share, 1)) * len(reals))]]] = False
        return free

    def _nearness(self, z: Floats, random: np.random.Generator) -> Floats:
        """To a few columns."""
        seeds = self._column[(z != 0)[self._column]] if random.random() < 0.5 else self._presolved.integers
        return self._spread(
            random.choice(np.unique(seeds) if len(seeds) else self._presolved.integers, random.integers(1, 4)), len(z)
        )

    def _spread(self, seeds: Indices, count: int) -> Floats:
        """Where a short random walk along the links ends."""
        heat = np.zeros(count)
        heat[seeds] = 1
        for _ in range(_STEPS_OF_SPREAD):
            of_links = totals(self._link, (heat / np.maximum(self._degrees, 1))[self._column], self._links)
            heat = heat + 0.7 * totals(self._column, (of_links / np.maximum(self._lengths, 1))[self._link], count)
        return heat / np.maximum(self._degrees, 1) + 1e-30

    def cover(self, random: np.random.Generator) -> Flags:
        """Columns whose fixing makes every hard term linear, as in Berthold and Gleixner's Undercover (2014)."""
        terms, (group, side) = self._presolved.model.terms.at(self._presolved.nonconvex), self._two_sides
        chosen = random.integers(2, size=group.max() + 2)[group] if random.random() < 0.25 else random.integers(2)
        covered, products = (group >= 0) & (side == chosen), terms.are(PRODUCT)
        covered[terms.a[~products]] = covered[terms.b[~products]] = True
        covered[terms.a[~(covered[terms.a] | covered[terms.b])]] = True
        return covered

    @functools.cached_property
    def _two_sides(self) -> tuple[Indices, Indices]:
        """The factors of hard products, in connected groups, each split in two so that most products span both.

        Side 0 has the narrower ranges, so that it is the same sort of quantity in every group.
        """
        presolved, neighbours = self._presolved, collections.defaultdict(list)
        products = presolved.model.terms.at(presolved.nonconvex & presolved.model.terms.are(PRODUCT))
        for a, b in zip(products.a.tolist(), products.b.tolist(), strict=True):
            neighbours[a].append(b)
            neighbours[b].append(a)
        group, side = np.full((2, len(presolved.model.cost)), -1)
        spans = np.log(np.clip(presolved.box.upper - presolved.box.lower, 1e-9, 1e9))
        for number, first in enumerate(neighbours):
            if group[first] >= 0:
                continue
            members, group[first], side[first] = [first], number, 0
            for column in members:
                for other in neighbours[column]:
                    if group[other] < 0:
                        group[other], side[other] = number, 1 - side[column]
                        members.append(other)
            if len(members) > 1:  # A column that is multiplied only by itself has no second side.
                first_side, second_side = (spans[members][side[members] == k].mean() for k in (0, 1))
                side[members] ^= first_side > second_side
        return group, side
