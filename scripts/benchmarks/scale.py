"""How EDAIImv's time and peak memory grow with the runs and the variables. It measures any device that jax finds."""

import json
import sys

from harness import in_new_process, timed


def measure(runs: int, variables: int) -> None:
    from jaxeda.cli.startup import use_all_cores

    use_all_cores()
    import jax
    import jax.numpy as jnp

    import jaxeda

    problem = jaxeda.Problem(
        {"x": jaxeda.Real(-5, 5, shape=variables // 2), "n": jaxeda.Integer(-5, 5, shape=variables // 2)},
        lambda v: jnp.sum((v["x"] - v["n"] / 3) ** 2 + (v["n"] - 1.4) ** 2),
        lambda v: jnp.mean(v["x"] ** 2) - 4,
    )

    def solve(**more: float) -> jaxeda.Result:
        return jaxeda.solve(problem, "edaiimv", runs=runs, progress=False, **more)

    compiling = timed(lambda: solve(time_limit=0))[0]
    times: list[float] = []
    while sum(times) < 30:  # The mean, since the least of several would favour short cases on a noisy machine.
        times.append(timed(solve)[0])
    seconds = sum(times) / len(times)
    print(json.dumps([compiling, seconds, f"{len(jax.devices())} x {jax.devices()[0].device_kind}"]))


if __name__ == "__main__" and len(sys.argv) == 3:
    measure(*map(int, sys.argv[1:]))
elif __name__ == "__main__":
    print(" runs  variables  compile s  warm s  peak MB  work  time  memory  (the last three against the first row)")
    first = None
    for runs, variables in [(25, 10), (250, 10), (2500, 10), (25, 100), (25, 1000)]:
        done = in_new_process([__file__, str(runs), str(variables)])
        compiling, seconds, devices = json.loads(done.stdout)
        row = (runs * variables, seconds, done.megabytes)
        first = first or row
        ratios = "{:6.0f}{:6.1f}{:8.2f}".format(*(now / then for now, then in zip(row, first, strict=True)))
        print(f"{runs:5}{variables:11}{compiling:11.2f}{seconds:8.2f}{done.megabytes:9.0f}{ratios}", flush=True)
    print(f"Devices: {devices}. Memory is the host's.")
