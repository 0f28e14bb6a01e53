"""The first-order method's pure step: continuation, rounding, exchanges and restarts."""

from jaxeda.methods.first_order.options import Options
from jaxeda.methods.first_order.planning import FirstOrder, plan

__all__ = ["FirstOrder", "Options", "plan"]
