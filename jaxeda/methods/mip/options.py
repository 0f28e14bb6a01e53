"""The heuristics of the MIP search, with what each trades."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    without: tuple[str, ...] = ()  # Names from `state.HEURISTICS` and `neighbourhoods.KINDS`.
    opening_dive: bool = True
    no_good_cuts: bool = True
    starts_in_the_middle: bool = True
    growth: float = 1.3  # Of a neighbourhood that was searched easily.
    penalties: tuple[float, ...] = 10.0, 100.0, 1e3, 1e3  # Of a broken row. Which finds feasible points varies.
    points_polished: int = 3  # Of those that the whole master finds on its way.
    cutting_rounds: int = 12  # At the root.
    work: float | None = None  # After which it ends, in the place of the stopping rule.
