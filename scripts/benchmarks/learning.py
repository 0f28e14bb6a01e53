"""The test regret of a linear predictor of a knapsack's values, fitted by least squares or through the choice.

The true values are a polynomial of the features, with noise, as in Elmachtoub and Grigas (2022), "Smart 'predict, then
optimize'". Regret is the value lost against the best choice, which HiGHS finds, as a share of that choice's value.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize

import jaxeda

FEATURES, TRAIN, TEST, BATCH = 5, 256, 256, 32


def regrets(seed: int, items: int, steps: int, temperature: float) -> dict[str, float]:
    random = np.random.default_rng(seed)
    weights, mixing = random.uniform(3, 8, items), random.random((FEATURES, items)) < 0.5
    features = random.normal(size=(TRAIN + TEST, FEATURES))
    values = ((features @ mixing / FEATURES**0.5 + 3) ** 6 / 3.5**6 + 0.1) * random.uniform(
        0.8, 1.2, (TRAIN + TEST, items)
    )
    features, capacity = np.column_stack([features, np.ones(TRAIN + TEST)]), 0.35 * weights.sum()
    problem = jaxeda.Problem(
        {"z": jaxeda.Binary(items)}, lambda v, c: c @ v["z"], lambda v, c: weights @ v["z"] - capacity, maximize=True
    )

    def chosen(c: np.ndarray) -> np.ndarray:
        limit = optimize.LinearConstraint(weights, ub=capacity)
        return np.array([optimize.milp(-row, constraints=limit, integrality=1, bounds=(0, 1)).x for row in c])

    def choose(c: jax.Array, temperature: float | None = None) -> jax.Array:
        return jax.vmap(lambda row: jaxeda.optimum(problem, row, temperature=temperature).x["z"])(c)

    def lost_value(predicted: jax.Array, rows: jax.Array) -> jax.Array:
        return -jnp.sum(jnp.asarray(values)[rows] * choose(predicted, temperature)) / BATCH

    def spo_plus(predicted: jax.Array, rows: jax.Array) -> jax.Array:
        tilted = 2 * predicted - jnp.asarray(values)[rows]
        return jnp.sum(tilted * (choose(tilted) - jnp.asarray(best)[rows])) / BATCH

    def trained(loss) -> np.ndarray:
        optimiser = optax.adam(optax.cosine_decay_schedule(0.02, steps))

        def step(carry, rows):
            gradient = jax.grad(lambda matrix: loss(jnp.asarray(features)[rows] @ matrix, rows))(carry[0])
            change, state = optimiser.update(gradient, carry[1])
            return (carry[0] + change, state), None

        batches, first = random.integers(TRAIN, size=(steps, BATCH)), jnp.asarray(fitted)
        return np.asarray(jax.lax.scan(step, (first, optimiser.init(first)), batches)[0][0])

    best, fitted = chosen(values), np.linalg.lstsq(features[:TRAIN], values[:TRAIN])[0]
    matrices = {"least squares": fitted, "SPO+": trained(spo_plus), "temperature": trained(lost_value)}
    most = np.sum((values * best)[TRAIN:])
    return {
        name: 1 - np.sum(values[TRAIN:] * chosen(features[TRAIN:] @ matrix)) / most for name, matrix in matrices.items()
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--items", type=int, default=14)
    parser.add_argument("--steps", type=int, default=150)
    parser.add_argument("--temperature", type=float, default=0.2)
    options = parser.parse_args()
    for seed in range(options.seeds):
        found = regrets(seed, options.items, options.steps, options.temperature)
        print(f"seed {seed}:", ", ".join(f"{name} {regret:.2%}" for name, regret in found.items()), flush=True)
