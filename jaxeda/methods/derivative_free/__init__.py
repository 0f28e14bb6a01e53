"""The hybrid's search for values alone: local models, CMA-ES and restarts, as generators of points."""

from jaxeda.methods.derivative_free.archive import Archive
from jaxeda.methods.derivative_free.options import Options
from jaxeda.methods.derivative_free.search import Search

__all__ = ["Archive", "Options", "Search"]
