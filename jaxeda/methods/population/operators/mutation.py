"""Mutation of real variables (section 2.4 of the paper)."""

from jax import Array


def mutate(parents: Array, best: Array, beta_min: Array | float, beta_max: Array | float, u: Array) -> Array:
    """Equations 14 and 15: best + β (best − parent), with β uniform in [β_min, β_max] for each value."""
    return best[:, None] + (beta_min + u * (beta_max - beta_min)) * (best[:, None] - parents)
