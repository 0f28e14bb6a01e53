"""Choose what will run, from the model and the call."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxeda.algorithms.base import Algorithm, budget_of, engine_of, fitted
from jaxeda.errors import InputError
from jaxeda.hybrid.algorithm import Hybrid
from jaxeda.methods import branch_and_bound, enumeration, first_order, mip_search
from jaxeda.model.arguments import Arguments
from jaxeda.model.flat import FlatProblem
from jaxeda.run.plan import Call, Plan
from jaxeda.run.registry import name_of, resolved

# "hybrid" means the first of these that accepts. Each takes a plan and returns it filled in, or returns None.
METHODS = (
    enumeration.plan,
    mip_search.plan,
    first_order.plan,
    branch_and_bound.plan,
)


def plan(
    call: Call,
    problem: FlatProblem,
    algorithm: str | Algorithm,
    keys: Any,
    args: Arguments | None = None,
    x0: Mapping[str, Any] | None = None,
    max_evaluations: int | None = None,
    **limits: float,
) -> Plan:
    """The one set-up of every call. `limits` are the `deadline`, `time_limit`, `target` and `resumable` of a `Plan`."""
    chosen, model = resolved(algorithm), problem.model(args)
    budget = budget_of(chosen, max_evaluations)
    chosen = fitted(chosen, budget)
    if call != "optimum":
        refuse_tracers("solve_batch" if call == "batch" else call, model.data)  # A function may have closed over one.
        # Its numbers get fixed types, so that 1 and 1.0 share a program.
        chosen = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), chosen)
    asked = Plan(call, chosen, engine_of(chosen).prepared(model), keys, budget, problem.start_from(x0), **limits)  # type: ignore[arg-type]
    if not isinstance(chosen, Hybrid):
        return asked.using(name_of(chosen), "The call names this algorithm.")
    found = next(accepted for method in METHODS if (accepted := method(asked, chosen)))
    # A callback would take all the time of a compiled program too.
    stays_on_host = model.functions.calls_host and call != "optimum" and found.engine.runs_in_numpy
    return found.wholly_in_numpy() if stays_on_host else found


def refuse_tracers(name: str, given: Any) -> None:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given)):
        raise InputError(f"{name} runs on the host, so it cannot be under jit, vmap or grad; call jaxeda.optimum there")
