"""Annealing and tabu search for a model with no reals, which evaluate many neighbours in one batch."""

from jaxeda.methods.local_search.walks import Options, joined

__all__ = ["Options", "joined"]
