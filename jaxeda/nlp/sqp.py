"""Sequential quadratic programming on the host, for a problem whose every function is a quadratic.

A solve takes a few tenths of a millisecond, where the interior-point method in NumPy takes many.
"""

from typing import NamedTuple

import numpy as np

from jaxeda.model.variables import Floats
from jaxeda.nlp import quadratic_program


class Quadratics(NamedTuple):
    """Functions of a step d. The first is the objective, and the rest must be at most 0."""

    values: Floats
    gradients: Floats  # (functions, variables).
    hessians: Floats

    def at(self, d: Floats) -> Floats:
        """The values, for one step or for a row of them each."""
        return self.values + d @ self.gradients.T + 0.5 * np.sum(d @ self.hessians * d, axis=-1).T

    def moved(self, d: Floats) -> "Quadratics":
        """The same functions, of a step from `d`."""
        bends = self.hessians @ d
        return Quadratics(self.values + (self.gradients + 0.5 * bends) @ d, self.gradients + bends, self.hessians)

    def scaled(self, units: Floats) -> "Quadratics":
        return Quadratics(self.values, self.gradients * units, self.hessians * (units[:, None] * units))

    def of(self, variables: slice) -> "Quadratics":
        """With the other variables held."""
        return Quadratics(self.values, self.gradients[:, variables], self.hessians[:, variables, variables])

    @property
    def slopes(self) -> Floats:
        """The length of each gradient, or 1 where that is 0."""
        lengths = np.sqrt(np.sum(self.gradients**2, axis=1))
        return np.where(lengths > 0, lengths, 1.0)


class Solution(NamedTuple):
    """If it is not `feasible`, the step is one of least violation."""

    step: Floats
    multipliers: Floats
    feasible: bool


def minimise(problem: Quadratics, lower: Floats, upper: Floats, multipliers: Floats, iterations: int) -> Solution:
    """From a step of 0. The variables are to be scaled to moves of about 1."""
    step, here, feasible, last = np.zeros(len(lower)), problem, True, np.inf
    for _ in range(iterations if len(multipliers) else 1):
        hessian, gradient = lagrangian(here, multipliers)
        root, slopes = quadratic_program.inverse_root(hessian, gradient), problem.slopes[1:]
        linear = here.gradients[1:] / slopes[:, None], -here.values[1:] / slopes, lower - step, upper - step
        found = quadratic_program.solve(root, gradient, *linear)
        was_feasible, feasible = feasible, found is not None
        move = quadratic_program.least_violating(*linear) if found is None else found[0]
        length = float(np.abs(move).max())
        if found is not None:
            multipliers = found[1] / slopes
        if length > 0.9 * last and feasible == was_feasible:  # It is going to and fro.
            move, length = move / 2, length / 2
        step, last = step + move, length
        if length <= 1e-4 * np.abs(step).max():
            break
        here = problem.moved(step)
    return Solution(step, multipliers, feasible)


def lagrangian(problem: Quadratics, multipliers: Floats) -> tuple[Floats, Floats]:
    """Its Hessian and the objective's gradient, both with a penalty for leaving the active constraints.

    The penalty changes no solution that keeps them active, and makes the Hessian convex across them.
    """
    active = 1 + np.flatnonzero(multipliers)
    if not len(active):
        return problem.hessians[0], problem.gradients[0]
    hessian = problem.hessians[0] + (problem.hessians[active].T @ multipliers[active - 1])
    slopes = problem.slopes[active]
    normals, weight = problem.gradients[active] / slopes[:, None], 3 * np.abs(hessian).max()
    pull = (problem.values[active] / slopes) @ normals
    return hessian + weight * normals.T @ normals, problem.gradients[0] + weight * pull
