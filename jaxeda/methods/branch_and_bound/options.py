"""The heuristics of the hybrid's step, with what each trades. A share is a probability."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Options:
    """The first three are those of `Hybrid`. The rest may be traced, so that an ablation compiles once."""

    patience: Any = 1.0
    global_search: bool = True
    local_solves: bool = True

    # Where a job starts.
    sample_from_population: float = 0.6  # The rest are uniform: less promising, but blind to the population's trap.
    stall_limit: int = 6  # Jobs without improvement, after which a lane has stalled. More discretes add to it.
    stalled_joins_best: float = 0.35  # The rest start afresh. Joining deepens the search, and makes the lanes alike.
    # Jobs that start from a sample, once there is a feasible point. With few variables, neighbourhoods soon run out.
    restarts_if_feasible: float = 0.15
    restarts_by_size: float = 4
    perturbs: float = 0.4  # Jobs that draw some reals anew, since a neighbourhood's best may lie in another basin.
    # Jobs that relax nothing, since a relaxation may mislead. The second share is for a model with jumps.
    fixed_sample: tuple[float, float] = 0.2, 0.45
    fixed_neighbour: tuple[float, float] = 0.15, 0.3
    barriers: tuple[float, float] = 0.05, 5e-5  # A job's first is log-uniform between these. A high one moves far.

    # A job's dive.
    nodes: tuple[int, int] = (
        7,
        2,
    )  # Some, and some for each free discrete. Fewer try more starts.
    greedy: tuple[float, float] = 0.6, 0.2  # Without a feasible point, and with one. A greedy job is feasible sooner.
    cautious: float = 0.5  # Jobs that stay in a low piece of a model that jumps.
    score_noise: float = 0.35  # Lanes then choose differently among variables that score alike.
    pseudocosts: bool = True
    reduced_cost_fixing: bool = True
    tree_nodes: tuple[int, int] = 1000, 80  # Of the shared tree: with few discretes, and with many.

    # Neighbourhoods.
    windows: float = 0.5  # Those that free a run of consecutive variables. The rest free a random set.
    forces_a_change: float = 0.8  # Or the dive would mostly end at the incumbent again.

    # Annealing.
    warmest: float = 0.7  # The most of a descent that a walker makes from a good point.
    multiplier_rate: float = 0.4  # A quicker rise makes a walker feasible sooner, and traps it sooner.
