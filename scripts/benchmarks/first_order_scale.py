"""How the first-order method's time and memory grow with the variables. An iteration has its share of the batches."""

import json
import sys
import time

from harness import in_new_process, timed

LIMIT = 30


def repeaters(n: int):
    """Along a cable, a tenth of the places get a repeater, and each has a gain. Half of the variables are binary."""
    import jax.numpy as jnp
    import numpy as np

    import jaxeda

    places, kernel = n // 2, np.exp(-((np.arange(-8, 9) / 3) ** 2))
    need = np.random.default_rng(0).lognormal(size=places)

    def shortfall(v):
        return jnp.mean(need * jnp.exp(-jnp.convolve(v["gain"] * v["used"], kernel, "same")) + 0.02 * v["gain"] ** 2)

    def limits(v):
        return {"count": v["used"].sum() - places // 10, "heat": (v["gain"] * v["used"]).reshape(-1, 10).sum(1) - 4}

    return jaxeda.Problem({"gain": jaxeda.Real(0, 3, places), "used": jaxeda.Binary(places)}, shortfall, limits)


def measure(n: int) -> None:
    import jaxeda
    from jaxeda.nlp.first_order import GRADIENT_COST

    problem, seen = repeaters(n), []
    seconds, result = timed(
        lambda: jaxeda.solve(
            problem, time_limit=LIMIT, callback=lambda now: seen.append((time.perf_counter(), now.evaluations))
        )
    )
    each = GRADIENT_COST * (seen[-1][0] - seen[0][0]) / (seen[-1][1] - seen[0][1])
    print(json.dumps([each, seconds, result.objective, result.feasible]))


if __name__ == "__main__" and len(sys.argv) == 2:
    measure(int(sys.argv[1]))
elif __name__ == "__main__":
    print(f"variables  ms an iteration  peak MB  seconds of {LIMIT}  objective")
    for size in (1000, 10_000, 100_000):
        done = in_new_process([__file__, str(size)])
        each, seconds, objective, feasible = json.loads(done.stdout)
        print(
            f"{size:9}{1e3 * each:17.2f}{done.megabytes:9.0f}{seconds:15.1f}{objective:11.5f}",
            "infeasible" * (not feasible),
            flush=True,
        )
