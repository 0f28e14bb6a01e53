"""Evolutionary peers: SciPy's differential evolution, and a loop in C."""

import subprocess
from typing import Any

import numpy as np
from harness import EVALUATIONS, timed

import jaxeda


def c_loop(program: str, runs: int, name: str) -> tuple[float, np.ndarray]:
    """Its seconds, and each run's objective (NaN if infeasible)."""
    words = subprocess.run([program, str(runs), name], capture_output=True, text=True, check=True).stdout.split()
    return float(words[1]), np.array(words[-runs:], float)


def scipy_run(problem: jaxeda.Problem, seed: int) -> tuple[float, float, bool]:
    """Seconds, objective and feasibility of one vectorised `differential_evolution` of `EVALUATIONS` points.

    SciPy keeps its defaults, but never stops early and does not polish. It gets the model compiled by JAX, evaluated
    once for each population, and that compilation is not timed.
    """
    import jax
    import jax.numpy as jnp
    from scipy import optimize

    from jaxeda.core.scopes import float64
    from jaxeda.model.problem import flat_of

    with float64():
        model = jax.tree.map(jnp.asarray, flat_of(problem).model())
        space, grid = model.space, model.space.grid
        population = 15 * space.size

        def point(z: Any) -> Any:  # SciPy searches the discrete variables by their positions.
            return jnp.concatenate([z[: space.reals], grid.value(z[space.reals :])])

        compiled = jax.jit(lambda z: model.rows(point(z)))
        known: dict[bytes, float] = {}

        def rows(z: np.ndarray) -> np.ndarray:
            members = z.reshape(space.size, -1)
            padded = np.concatenate([members, np.tile(members[:, :1], population - members.shape[1])], axis=1)
            values = np.asarray(compiled(padded))[:, : members.shape[1]]
            known.update(zip(map(np.ndarray.tobytes, members.T), values[0], strict=True))
            return values

        def constraints(z: np.ndarray) -> np.ndarray:
            known.clear()
            return rows(z)[1:].reshape(-1, *z.shape[1:])

        def objective(z: np.ndarray) -> np.ndarray:
            keys = [member.tobytes() for member in z.reshape(space.size, -1).T]
            return np.array([known[key] for key in keys]) if all(key in known for key in keys) else rows(z)[0]

        lower = np.concatenate([space.lower[: space.reals], grid.first])
        upper = np.concatenate([space.upper[: space.reals], grid.first + grid.count - 1])
        equality = np.arange(model.inequalities + model.equalities) >= model.inequalities
        band = problem.equality_tolerance
        limits = np.where(equality, -band, -np.inf), np.where(equality, band, problem.inequality_tolerance)
        rows(lower)
        seconds, found = timed(
            lambda: optimize.differential_evolution(
                objective,
                optimize.Bounds(lower, upper),
                constraints=optimize.NonlinearConstraint(constraints, *limits) if len(equality) else (),
                integrality=np.arange(space.size) >= space.reals,
                maxiter=EVALUATIONS // population - 1,
                atol=-1,
                tol=0,
                polish=False,
                vectorized=True,
                updating="deferred",
                seed=seed,
            )
        )
    return seconds, float(found.fun), getattr(found, "maxcv", 0) == 0
