"""Test problems for jaxeda: the paper's F1 to F16, four engineering designs, and small and large simulations."""

import functools
from collections.abc import Mapping
from typing import Any

from jaxeda import Problem
from jaxeda.errors import unknown
from problems_jax import designs, large, simulations, suite

__all__ = ["DESIGNS", "LARGE", "SIMULATIONS", "SUITE", "draw", "get"]

SUITE: tuple[str, ...] = tuple(suite.SUITE)
DESIGNS: tuple[str, ...] = tuple(designs.DESIGNS)
SIMULATIONS: tuple[str, ...] = tuple(simulations.SIMULATIONS)
LARGE: tuple[str, ...] = tuple(large.LARGE)


def get(name: str) -> Problem:
    """The problem with a name from `SUITE`, `DESIGNS`, `SIMULATIONS` or `LARGE`.

    >>> get("F8").best_known
    7055.554338
    """
    spellings = {known.lower(): known for known in SUITE + DESIGNS + SIMULATIONS + LARGE}
    if str(name).lower() not in spellings:
        raise unknown("problem", name, spellings.values())
    return _built(spellings[name.lower()])


def draw(name: str, x: Mapping[str, Any], axes: Any = None) -> Any:
    """Draw `x`, as a `Result` holds it, of a problem from `LARGE`. It returns the Matplotlib axes."""
    if name not in LARGE:
        raise unknown("problem with a picture", name, LARGE)
    if axes is None:
        from matplotlib import pyplot  # Slow to import.

        axes = pyplot.subplots()[1]
    large.PICTURES[name](axes, x)
    return axes


@functools.cache  # The same object each time, so that its compiled programs are reused.
def _built(name: str) -> Problem:
    return suite.build(name) if name in SUITE else (designs.DESIGNS | simulations.SIMULATIONS | large.LARGE)[name]()
