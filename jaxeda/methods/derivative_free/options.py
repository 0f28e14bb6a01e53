"""The heuristics of the derivative-free method, with what each trades."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    shares: tuple[float, ...] = 0.55, 0.15, 0.2, 0.1  # Of the calls: CMA-ES, CMA-ES on the reals, kicks, random starts.
    growth: float = 2.0  # Of CMA-ES's population, at each restart.
    free_generations: int = 5  # The most that run on the surrogate alone, for each that is called.
    agreement_to_inject: float = 0.5  # Of the surrogate with the ranks, from which its optimum joins the population.
