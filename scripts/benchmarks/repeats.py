"""What solving again and again costs, beside an earlier release: compiling, a control loop, and edits of a model.

    python scripts/benchmarks/repeats.py ../release

Each figure is from a new process with an empty cache.
"""

import argparse
import json
import sys
import time
from pathlib import Path

import numpy as np

PERIODS, LOOP = 14, 16


def plants(count: int):
    import jax.numpy as jnp

    import jaxeda

    return jaxeda.Problem(
        {"x": jaxeda.Real(0, 4, count), "z": jaxeda.Integer(0, 1, count)},
        lambda v, p: jnp.sum(p[:count] * v["x"] ** 2 + 3 * p[count:] * v["z"] + 0.3 * jnp.sin(2 * v["x"])),
        lambda v, p: [7 - v["x"].sum(), v["x"] - 4 * v["z"]],
    )


def seconds_to_compile(function, argument) -> dict[str, float]:
    import jax

    began = time.perf_counter()
    jax.jit(function).lower(argument).compile()
    return {"seconds": time.perf_counter() - began}


def compiling_jit() -> dict[str, float]:
    import jaxeda

    problem = plants(5)
    return seconds_to_compile(lambda p: jaxeda.optimum(problem, p), np.ones(10))


def compiling_vmap_grad() -> dict[str, float]:
    import jax

    import jaxeda

    problem = plants(6)
    return seconds_to_compile(jax.vmap(jax.grad(lambda p: jaxeda.optimum(problem, p).x["x"][0])), np.ones((8, 12)))


def control_step() -> dict[str, float]:
    """A pump with a least speed fills a tank, over a moving horizon. The cost is the mean of the plans' objectives."""
    import jax
    import jax.numpy as jnp

    import jaxeda

    def cost(v, p):
        levels = jax.lax.scan(lambda level, net: (0.95 * level + net,) * 2, p["level"], 2 * v["u"] - p["demand"])[1]
        return jnp.sum(0.2 * (levels - 5) ** 2 + p["price"] * v["u"] + 0.4 * v["on"])

    variables = {"u": jaxeda.Real(0, 1, PERIODS), "on": jaxeda.Integer(0, 1, PERIODS)}
    problem = jaxeda.Problem(variables, cost, lambda v, p: [v["u"] - v["on"], 0.5 * v["on"] - v["u"]])
    plan = jax.jit(lambda p, x0: jaxeda.optimum(problem, p, x0=x0))
    x0, seconds, costs = {name: jnp.zeros(PERIODS) for name in variables}, [], []
    for now in range(LOOP):
        hours = now + np.arange(PERIODS)
        p = {"level": 5 + np.sin(now), "demand": 0.6 + 0.3 * np.sin(hours / 2), "price": 1 + 0.6 * np.cos(hours / 3)}
        began = time.perf_counter()
        found = jax.block_until_ready(plan(p, x0))
        seconds.append(time.perf_counter() - began)
        costs.append(float(found.objective))
        x0 = {name: jnp.roll(part, -1) for name, part in found.x.items()}
    return {"seconds": np.mean(seconds[1:]), "cost": np.mean(costs)}


def third_edit() -> dict[str, float]:
    import jax.numpy as jnp

    import jaxeda

    for shift, height in (0.3, 10.0), (1.1, 8.0), (-0.9, 9.0):

        def rastrigin(v, shift=shift, height=height):
            y = jnp.concatenate([v["x"] - shift, v["n"] - 1])
            return jnp.sum(y**2 + height * (1 - jnp.cos(2 * np.pi * y)))

        began = time.perf_counter()
        result = jaxeda.solve(jaxeda.Problem({"x": jaxeda.Real(-5, 5, 5), "n": jaxeda.Integer(-5, 5, 5)}, rastrigin))
    return {"seconds": time.perf_counter() - began, "cost": result.objective}


def second_solve() -> dict[str, float]:
    """The same call again, on each of F1 to F16 and the designs. It is the geometric mean of the least times."""
    import jaxeda
    import problems_jax

    seconds = []
    for name in [*(f"F{k}" for k in range(1, 17)), *problems_jax.DESIGNS]:
        problem, ends = problems_jax.get(name), []
        for _ in range(3):
            jaxeda.solve(problem)
            ends.append(time.perf_counter())
        seconds.append(np.diff(ends).min())
    return {"seconds": np.exp(np.mean(np.log(seconds)))}


PARTS = {part.__name__: part for part in (compiling_jit, compiling_vmap_grad, control_step, second_solve, third_edit)}

if __name__ == "__main__" and sys.argv[1:2] == ["--measure"]:
    sys.path.insert(0, sys.argv[2])
    import jax

    jax.config.update("jax_enable_x64", True)
    print(json.dumps(PARTS[sys.argv[3]]()))
elif __name__ == "__main__":
    from harness import in_new_process

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    options = parser.parse_args()
    print(f"{'':20}  seconds  release  ratio        cost     release")
    for part in options.parts:
        ours, theirs = (
            json.loads(in_new_process([__file__, "--measure", str(source.resolve()), part]).stdout)
            for source in (Path(__file__).parents[2], options.release)
        )
        costs = "".join(f"{figures['cost']:12.6f}" for figures in (ours, theirs) if "cost" in figures)
        ratio = ours["seconds"] / theirs["seconds"]
        print(f"{part:20}{ours['seconds']:9.3f}{theirs['seconds']:9.3f}{ratio:7.2f}{costs}", flush=True)
