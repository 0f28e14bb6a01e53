"""`minimize`, for those who come from SciPy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxeda.api.solve import solve
from jaxeda.errors import InputError
from jaxeda.model.black_box import BlackBox
from jaxeda.model.variables import Floats, Integer, Real


def minimize(
    func: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    *,
    integrality: Any = None,
    constraints: Any = (),
    x0: Any = None,
    rng: Any = None,
    seed: Any = None,
    workers: Any = 1,
    max_evaluations: int | None = None,
    time_limit: float | None = None,
) -> Any:
    """Minimise `func(x, *args)` as a `BlackBox`, with the problem arguments of SciPy's `differential_evolution`.

    It returns SciPy's `OptimizeResult`, with `x`, `fun`, `nfev`, `message`, `maxcv` (the greatest breach of a
    constraint) and `success`, which says that every constraint holds. As in SciPy, `func` is called only where the
    inequalities hold, and `fun` is infinite if they hold nowhere. An equality has the default tolerance.

    Args:
        func: It gets a vector of floats.
        bounds: A (min, max) pair for each variable, or a `scipy.optimize.Bounds`.
        args: More arguments for `func`.
        integrality: For each variable, whether it is an integer.
        constraints: A `NonlinearConstraint`, `LinearConstraint` or `Bounds`, or a list of them.
        x0: A start.
        rng: A whole number or a NumPy generator. None is the same as 0.
        seed: An older name for `rng`.
        workers: A count of processes (-1 for one on each core), or a callable like `map`.
        max_evaluations: The most points to try, which `nfev` counts. Without it, the search stops by itself.
        time_limit: In seconds.

    >>> import jaxeda
    >>> jaxeda.minimize(lambda x: (x[0] - 2.4) ** 2 + (x[1] - x[0]) ** 2, [(0, 9)] * 2, integrality=[1, 0]).x.round(4)
    array([2., 2.])
    """
    from scipy.optimize import OptimizeResult  # It is slow to import.

    if not callable(func):
        raise InputError(f"func must be a function, not {type(func).__name__}")
    low, high = _bounds(bounds)
    is_whole = _vector("integrality", False if integrality is None else integrality, len(low)) != 0
    ranges = [_range(each) for each in (constraints if isinstance(constraints, list | tuple) else [constraints])]
    more = tuple(args) if isinstance(args, tuple | list) or np.ndim(args) else (args,)

    def joined(v: dict[str, Any]) -> Floats:
        x = np.empty(len(is_whole))
        x[~is_whole], x[is_whole] = v["reals"], v["integers"]
        return x

    def function(v: dict[str, Any]) -> tuple[Any, Any, Any]:
        inequalities, equalities = [], []
        for of_x, least, most in ranges:
            values, least, most = np.broadcast_arrays(np.ravel(of_x(joined(v))), least, most)
            is_range = least != most
            inequalities += [
                (least - values)[is_range & (least > -np.inf)],
                (values - most)[is_range & (most < np.inf)],
            ]
            equalities.append((values - most)[~is_range])
        is_allowed = all(np.all(part <= 0) for part in inequalities)
        return func(joined(v), *more) if is_allowed else np.inf, inequalities, equalities

    variables = {"reals": Real(low[~is_whole], high[~is_whole]), "integers": Integer(low[is_whole], high[is_whole])}
    box = BlackBox(variables, function, inequality_tolerance=0)
    start = None if x0 is None else _vector("x0", x0, len(low))
    if start is not None:
        whole = np.clip(np.round(start[is_whole]), variables["integers"].low, variables["integers"].high)
        if np.any((start < low) | (start > high)):
            raise InputError("x0 is outside the bounds")
        x0 = {"reals": start[~is_whole], "integers": whole}
    limits: Any = {"max_evaluations": max_evaluations, "time_limit": time_limit}
    result = solve(box, seed=_seed(rng, seed), x0=x0, workers=workers, **limits)
    return OptimizeResult(
        x=joined(result.x),
        fun=result.objective,
        success=result.feasible,
        message=result.message,
        nfev=result.evaluations,
        maxcv=max(result.broken.values(), default=0.0),
    )


def _bounds(bounds: Any) -> tuple[Floats, Floats]:
    try:
        pairs = np.transpose(np.broadcast_arrays(bounds.lb, bounds.ub)) if hasattr(bounds, "lb") else bounds
        low, high = np.array([[-np.inf if a is None else a, np.inf if b is None else b] for a, b in pairs], float).T
    except (TypeError, ValueError):
        raise InputError(
            "bounds must have a (min, max) pair for each variable, or be a scipy.optimize.Bounds"
        ) from None
    return low, high


def _vector(name: str, given: Any, size: int) -> Floats:
    try:
        return np.broadcast_to(np.asarray(given, float), size)
    except (TypeError, ValueError):
        raise InputError(f"{name} must have one number for each of the {size} variables") from None


def _range(constraint: Any) -> tuple[Callable[[Floats], Any], Any, Any]:
    """A function of x, and the least and the most that it may be."""
    if not (hasattr(constraint, "lb") and hasattr(constraint, "ub")):
        raise InputError(
            f"a constraint must be a NonlinearConstraint, a LinearConstraint or a Bounds, not {constraint!r}"
        )
    of_x = getattr(constraint, "fun", None) or (constraint.A.dot if hasattr(constraint, "A") else np.asarray)
    return of_x, constraint.lb, constraint.ub


def _seed(rng: Any, seed: Any) -> Any:
    if rng is not None and seed is not None:
        raise InputError("give rng or seed, but not both")
    given = seed if rng is None else rng
    if isinstance(given, np.random.Generator | np.random.RandomState | np.random.SeedSequence | np.random.BitGenerator):
        generator = given if isinstance(given, np.random.RandomState) else np.random.default_rng(given)
        return int.from_bytes(generator.bytes(4))
    return 0 if given is None else given
