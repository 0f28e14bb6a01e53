"""What a JAX user would write for a large model, as a peer: SciPy's L-BFGS-B on an augmented Lagrangian, a rising price
on fractions, rounding, swaps in the gradient's order, and all of it again from a new start.

It sees a flat vector. Labels and orderings, which have no gradient, get random changes and swaps.
"""

import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

from jaxeda import Permutation, Problem
from jaxeda.model.problem import flat_of


class Recipe:
    def __init__(self, problem: Problem, seed: int) -> None:
        model = self.model = flat_of(problem).model()
        self.random, self.r, self.space = np.random.default_rng(seed), model.space.reals, model.space
        self.equality = np.arange(model.inequalities + model.equalities) >= model.inequalities
        self.real = np.arange(model.space.size) < self.r
        self.label = np.append(self.real[: self.r] & False, model.space.grid.unordered)
        self.has_ordering = any(isinstance(variable, Permutation) for variable in problem.variables.values())
        self.rows = jax.jit(lambda x: model.functions.rows_at(model.data, x))
        self.slope = jax.jit(jax.grad(lambda x: self.rows(x)[0]))
        self.merit = jax.jit(jax.value_and_grad(self._merit))
        self.snap = jax.jit(lambda x: model.space.snap(x[:, None])[:, 0])
        self.position = jax.jit(lambda x: model.space.grid.position(x[self.r :]))
        self.value = jax.jit(model.space.grid.value)
        self.curve: list[tuple[float, float]] = []

    def _shifted(self, rows, duals):
        return jnp.where(self.equality, rows[1:] + duals, jnp.maximum(rows[1:] + duals + 1e-7, 0))

    def _merit(self, x, duals, unit, price):
        rows, fractions = self.rows(x), self.position(x) % 1
        return rows[0] / unit + (self._shifted(rows, duals) ** 2).sum() / 2 + price * fractions @ (1 - fractions)

    def score(self, x):
        """The violation and the objective. It notes the time of each feasible point."""
        rows = np.asarray(self.rows(x))
        violation = np.maximum(np.where(self.equality, np.abs(rows[1:]), rows[1:]) - 1e-6, 0).sum()
        if not violation and rows[0] < (self.curve[-1][1] if self.curve else np.inf):
            self.curve.append((time.perf_counter(), float(rows[0])))
        return (violation, rows[0]) if np.isfinite(rows).all() else (np.inf, np.inf)

    def descend(self, x, duals, unit, price, free):
        bounds = np.where(free, [self.space.lower, self.space.upper], x).T
        if free.any():
            merit = lambda x: tuple(map(np.asarray, self.merit(x, duals, unit, price)))  # noqa: E731
            x = minimize(
                merit, x, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 40, "ftol": 1e-14, "gtol": 0}
            ).x
        return x, np.asarray(self._shifted(self.rows(x), duals))

    def solve_reals(self, x, duals, unit, end):
        for stage in range(24 if self.r else 0):
            if stage and stage % 4 == 0:
                unit, duals = unit * 10, duals / 10
            x, duals = self.descend(x, duals, unit, 0.0, self.real)
            if (not self.score(x)[0] and stage >= 5) or time.perf_counter() > end:
                break
        return x

    def moves(self, x):
        at, label = np.round(np.asarray(self.position(x))), self.label[self.r :]
        if not label.all():
            slope = np.asarray(self.slope(x))[self.r :]
            last = self.space.grid.first + self.space.grid.count - 1
            can = {-1: ~label & (at > self.space.grid.first), 1: ~label & (at < last)}
            down, up = ([(i, way) for i in np.argsort(way * slope) if can[way][i]][:14] for way in (-1, 1))
            pairs = sorted(itertools.product(down, up), key=lambda pair: sum(slope[i] * way for i, way in pair))
            for move in [[one] for one in down[:3] + up[:3]] + pairs:
                yield at + sum(way * (np.arange(len(at)) == i) for i, way in move)
        for _ in range(20 * label.sum()):
            (i, j), new = self.random.choice(np.flatnonzero(label), 2), at.copy()
            if self.has_ordering or self.random.random() < 0.5:
                new[[i, j]] = at[[j, i]]
            else:
                new[i] = self.random.integers(self.space.grid.count[i])
            yield new

    def swap(self, x, end):
        score, improved = self.score(x), self.r < len(x)
        while improved:
            improved = False
            for at in self.moves(x):
                if time.perf_counter() > end:
                    return x
                if (new := self.score(y := np.append(x[: self.r], self.value(at)))) < score:
                    x, score, improved = y, new, True
                    break
        return x

    def once(self, end):
        space, relaxed = self.space, ~self.real & ~self.label
        u = np.where(relaxed, self.random.uniform(0.2, 0.4, space.size), self.random.random(space.size))
        x = space.low + u * (space.high - space.low)
        x = np.where(self.label, self.snap(x), x)
        if self.has_ordering:
            x[self.r :] = space.grid.canonical(np.where(self.label, u, x)[self.r :])
        duals, unit = np.zeros(len(self.equality)), float(np.abs(self.slope(x)).mean()) or 1.0
        for price in [0.0, 0.0, *np.geomspace(0.003, 30, 24)] * bool(relaxed.any()):
            x, duals = self.descend(x, duals, unit, price, ~self.label)
            if time.perf_counter() > end or (price and np.abs((self.position(x) + 0.5) % 1 - 0.5).max() < 0.01):
                break
        x = self.swap(self.solve_reals(np.array(self.snap(x)), duals, unit, end), end)
        self.solve_reals(x, duals, unit, end)


def solve(problem: Problem, seconds: float, seed: int) -> list[tuple[float, float]]:
    """The seconds and the objective of each better feasible point. Call it in float64."""
    began, recipe = time.perf_counter(), Recipe(problem, seed)
    while time.perf_counter() < began + seconds:
        recipe.once(began + seconds)
    return [(at - began, objective) for at, objective in recipe.curve]
