"""Monotonic basin hopping, for a model of reals alone."""

from jaxeda.methods.hopping.hops import Options, joined

__all__ = ["Options", "joined"]
