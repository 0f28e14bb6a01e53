"""SCIP in a process beside the other methods, for `prove=True`."""

from jaxeda.methods.scip.prover import with_scip

__all__ = ["with_scip"]
