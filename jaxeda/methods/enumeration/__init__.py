"""Evaluate every point of a small space."""

from jaxeda.methods.enumeration.sweep import plan

__all__ = ["plan"]
