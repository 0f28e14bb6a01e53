"""Test problems for jaxeda: the paper's F1 to F16, four engineering designs, and four models that simulate."""

import functools

from jaxeda import Problem
from jaxeda.errors import unknown
from problems_jax import designs, simulations, suite

__all__ = ["DESIGNS", "SIMULATIONS", "SUITE", "get"]

SUITE: tuple[str, ...] = tuple(suite.SUITE)
DESIGNS: tuple[str, ...] = tuple(designs.DESIGNS)
SIMULATIONS: tuple[str, ...] = tuple(simulations.SIMULATIONS)


def get(name: str) -> Problem:
    """The problem with a name from `SUITE`, `DESIGNS` or `SIMULATIONS`.

    >>> get("F8").best_known
    7055.554338
    """
    spellings = {known.lower(): known for known in SUITE + DESIGNS + SIMULATIONS}
    if str(name).lower() not in spellings:
        raise unknown("problem", name, SUITE + DESIGNS + SIMULATIONS)
    return _built(spellings[name.lower()])


@functools.cache  # The same object each time, so that its compiled programs are reused.
def _built(name: str) -> Problem:
    return suite.build(name) if name in SUITE else (designs.DESIGNS | simulations.SIMULATIONS)[name]()
