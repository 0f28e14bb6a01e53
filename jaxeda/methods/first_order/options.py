"""The heuristics of the first-order method, with what each trades. A share is a probability."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Options:
    """They may be traced, so that an ablation compiles once."""

    # The least shares of the work for each kind in `restarts.py`, against 1 more for the one that has gained most.
    shares: Any = 0.25, 0.25, 0.25, 0.25
    learnt_samples: float = 0.6  # The rest are blind.
    reals_alone: float = 0.6  # Of the rounds that redraw reals, those that try no exchanges.
    high_price: float = 3.0  # Past this share of the objective's slope, fractions that are left are forced.
    by_slope_alone: float = 0.35  # Exchanges that ignore the pseudocosts.
    least_offered: float = 0.03  # Of the variables, to one candidate's repair. With 1, all candidates repair alike.
    pseudocosts: bool = True
    joint_moves: bool = True
    repairs: bool = True
