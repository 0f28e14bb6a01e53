"""Models on which a search could go on for far too long. Run it to solve each on five seeds."""

import itertools
import sys

import jax.numpy as jnp
import numpy as np
from harness import timed

import jaxeda
from jaxeda import Binary, Integer, Problem, Real


def magic_square() -> Problem:
    first, second = np.triu_indices(16, 1)

    def sums(v):
        return jnp.hstack([v["k"].sum(axis=0), v["k"].sum(axis=1), jnp.trace(v["k"]), jnp.trace(v["k"][::-1])]) - 34

    def distinct(v):
        return 1 - jnp.abs(v["k"].ravel()[first] - v["k"].ravel()[second])

    return Problem({"k": Integer(1, 16, (4, 4))}, lambda v: 0.0, distinct, sums, best_known=0)


def best_columns() -> Problem:
    random = np.random.default_rng(0)
    columns = random.normal(size=(500, 40)) @ np.linalg.cholesky(0.8 ** np.abs(np.arange(40) - np.c_[:40])).T
    wanted = columns[:, ::5] @ random.normal(size=8) + random.normal(size=500)

    def error(v):
        masked = columns * v["used"]
        return jnp.sum((masked @ jnp.linalg.lstsq(masked, wanted)[0] - wanted) ** 2)

    sets = np.array(list(itertools.combinations(range(40), 5)))
    gram, moments = (columns.T @ columns)[sets[:, :, None], sets[:, None]], (wanted @ columns)[sets]
    least = wanted @ wanted - np.sum(moments * np.linalg.solve(gram, moments[..., None])[..., 0], axis=1).max()
    return Problem({"used": Binary(40)}, error, lambda v: v["used"].sum() - 5, best_known=least)


def convex_fit() -> Problem:
    random = np.random.default_rng(0)
    inputs = random.normal(size=(400, 303))
    wanted = inputs @ random.normal(size=303) + random.normal(size=400)
    rests = wanted - np.array(list(itertools.product(range(-3, 4), repeat=3))) @ inputs[:, 300:].T
    return Problem(
        {"w": Real(-10, 10, 300), "n": Integer(-3, 3, 3)},
        lambda v: jnp.sum((inputs @ jnp.append(v["w"], v["n"]) - wanted) ** 2),
        best_known=np.linalg.lstsq(inputs[:, :300], rests.T)[1].min(),
    )


if __name__ == "__main__":
    for make in (magic_square, best_columns, convex_fit):
        if make.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            problem = make()
            for algorithm, seed in [
                *(("hybrid", seed) for seed in range(5)),
                *[("edaiimv", 0)] * (make is best_columns),
            ]:
                seconds, result = timed(lambda: jaxeda.solve(problem, algorithm, seed=seed, time_limit=400))  # noqa: B023
                off = result.objective - problem.best_known
                print(f"{make.__name__:14}{algorithm:9}{seconds:6.1f} s{off:10.1e} off  {result.status}", flush=True)
