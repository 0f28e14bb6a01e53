"""The hybrid's first stage for many instances: an EDA over the ends of cheap descents, and a polish of its winner."""

from jaxeda.methods.screening.options import Options
from jaxeda.methods.screening.stages import Screening, plan

__all__ = ["Options", "Screening", "plan"]
