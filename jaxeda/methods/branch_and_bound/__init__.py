"""The hybrid's pure step: NLP branch and bound beside annealing."""

from jaxeda.methods.branch_and_bound.algorithm import Hybrid, TunedHybrid
from jaxeda.methods.branch_and_bound.alternatives import MOST_WORK_FOR_A_BEAM, around
from jaxeda.methods.branch_and_bound.options import Options
from jaxeda.methods.branch_and_bound.planning import plan

__all__ = ["Hybrid", "Options", "TunedHybrid", "MOST_WORK_FOR_A_BEAM", "around", "plan"]
