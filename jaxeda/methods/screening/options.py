"""The heuristics of screening, with what each trades. A share is a probability."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    """They may be traced, so that an ablation compiles once."""

    # Sampling.
    highest_mutation: float = 0.25  # The share of its variables that a member draws anew is log-uniform up to this.
    relaxed: float = 0.95  # The members whose discrete variables descend too, before they are rounded.
    threshold_spread: float = 0.7  # Around a half, at which they round up. More is more varied, and less often good.

    # The descent. Penalties and tilts are in units of the objective's change over a variable's range.
    penalty: float = 5.0  # A higher one meets the constraints sooner, and moves along them more slowly.
    penalty_by_curvature: float = 1.2  # Or the multipliers would be slow to settle.
    penalty_by_concavity: float = 6.0  # Or a constraint could not hold a variable along which the objective is concave.
    step: float = 1.3  # As a share of the inverse curvature.
    momentum: float = 0.7
    multiplier_rate: float = 0.22  # Much more would oscillate with the momentum.
    tilt: float = 0.5  # The random slope that each member of a model with no reals adds to its objective.
    breach_cost: float = 0.6  # Beside its multiplier. It grows with a survivor's age, as the excuse for it fades.

    # Restarts and stopping, in generations.
    stall_limit: int = 6
    returns: int = 9
    misses: float = 4  # So many searches that end elsewhere ask for one more.
    least_wait: float = 0.4  # For each variable: how long the best point must have stood.
