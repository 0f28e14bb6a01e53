"""How time and memory grow for one sparse family in `jax.numpy`: a plant that follows a demand, with a cost to run."""

import json
import math
import sys

from harness import in_new_process, timed

SIZES, TIME_LIMIT = (100, 1000, 10_000), 30


def plant(variables: int):
    import jax.numpy as jnp
    import numpy as np

    import jaxeda

    periods = variables // 2
    demand = 2 + 1.8 * np.sin(np.arange(periods) / 4) + np.random.default_rng(0).uniform(0, 0.4, periods)
    return jaxeda.Problem(
        {"output": jaxeda.Real(0, 5, periods), "on": jaxeda.Binary(periods)},
        lambda v: jnp.sum((v["output"] - demand) ** 2 + 0.1 * jnp.exp(v["output"] / 2) + 1.5 * v["on"]),
        lambda v: [v["output"] - 5 * v["on"], 0.5 * v["on"] - v["output"], jnp.diff(v["output"]) ** 2 - 2],
    )


def newton_seconds(problem) -> float:
    """For one iteration on the relaxation: the least mean of five local solves."""
    import numpy as np

    from jaxeda.core.arrays import on_host
    from jaxeda.core.scopes import float64
    from jaxeda.model.problem import flat_of
    from jaxeda.nlp import sparse
    from jaxeda.nlp.local import Task
    from jaxeda.nlp.subproblem import Subproblem
    from jaxeda.run import host_model
    from jaxeda.symbolic import presolve

    with float64():
        model = flat_of(problem).model()
        lifted = host_model.read(model).lifted(model, math.inf)
    with on_host():
        relaxed = Subproblem(lifted, lifted.rows, presolve.ranges(lifted), np.zeros(len(lifted.terms), bool))
        start = np.zeros(len(relaxed.columns))
        solves = [timed(lambda: sparse.solve(relaxed, Task(start, 0.1))) for _ in range(5)]
    return min(seconds / outcome.iterations for seconds, outcome in solves)


if __name__ == "__main__" and len(sys.argv) == 2:
    import jaxeda

    problem = plant(int(sys.argv[1]))
    seconds, result = timed(lambda: jaxeda.solve(problem, time_limit=TIME_LIMIT))
    print(json.dumps([seconds, math.nan if result.gap is None else result.gap, newton_seconds(problem)]))
elif __name__ == "__main__":
    print("variables  solve s       gap  peak MB  Newton ms  its exponent, from the row above")
    before = None
    for size in SIZES:
        done = in_new_process([__file__, str(size)])
        seconds, gap, newton = json.loads(done.stdout)
        growth = f"{math.log(newton / before[1], size / before[0]):.2f}" if before else ""
        print(f"{size:9}{seconds:9.1f}{gap:10.1e}{done.megabytes:9.0f}{1e3 * newton:11.2f}  {growth}", flush=True)
        before = size, newton
