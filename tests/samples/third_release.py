"""A user's program for release 0.3.0. It passes there, and is never to be edited to suit a later one.

It runs in a copy of this folder, and opens what that release left in stored-3/ when given the argument "store".
"""

import contextlib
import io
import json
import math
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import LinearConstraint

import jaxeda

Path("stored-3").mkdir(exist_ok=True)
os.chdir("stored-3")


def command(line):
    return subprocess.run([sys.executable, "-m", "jaxeda", *line.split()], capture_output=True, text=True, check=True)


# By hand: three machines at the cap of 2, for 1 + 0.04.
plant = jaxeda.Problem(
    {"x": jaxeda.Real(0, 9), "machines": jaxeda.Integer(1, 6)},
    lambda v, data: (v["x"] - data["a"]) ** 2 + (v["machines"] - data["b"]) ** 2,
    lambda v, data: {"cap": v["x"] - 2},
)
data = {"a": 3.0, "b": 2.8}
aims = np.linspace(0.2, 5.31, 120)
large = jaxeda.Problem({"n": jaxeda.Integer(0, 9, shape=120)}, lambda v: jnp.sum((v["n"] - aims) ** 2))
CHECKPOINTS = {
    "hybrid": (plant, "hybrid", {"args": data}),
    "mip": (large, "hybrid", {}),
    "first-order": (large, jaxeda.Hybrid(master_problems=False), {"max_evaluations": 3000}),
    "float32": (plant, "edaiimv", {"args": data, "dtype": "float32", "max_evaluations": 20_000}),
}

if sys.argv[1:] == ["store"]:
    for name, (problem, algorithm, options) in CHECKPOINTS.items():
        jaxeda.solve(
            problem, algorithm, checkpoint=f"{name}.npz", callback=lambda seen: seen.evaluations > 0, **options
        )
    sys.exit()

for name, (problem, algorithm, options) in CHECKPOINTS.items():
    with np.load(path := f"{name}.npz") as stored:
        before = stored[".state.best.violation"][0], stored[".state.best.objective"][0] + 1e-6
        spent = stored[".state.evaluations"][0]
    resumed = jaxeda.solve(problem, algorithm, checkpoint=path, **options)
    assert resumed.feasible and (resumed.violation, resumed.objective) <= before and resumed.evaluations >= spent
    assert abs(resumed.objective - (1.04 if problem is plant else np.sum((aims.round() - aims) ** 2))) < 1e-3
assert "float32" in str(resumed.plan)

with contextlib.redirect_stdout(io.StringIO()) as log:
    result = jaxeda.solve(plant, args=data, verbose=True)
assert str(result.plan).splitlines()[0] in log.getvalue()
many = {"a": np.array([1.0, 3.0]), "b": np.full(2, 2.8)}
batch = jaxeda.solve_batch(plant, many, "cmaes", max_evaluations=3000, dtype="float32")
assert np.allclose(batch.x["x"], [1, 2], atol=1e-2) and "float32" in str(batch.plan)

wavy = jaxeda.Problem({"x": jaxeda.Real(-2, 3)}, lambda v: v["x"] * jnp.sin(3 * v["x"]))
proved, grid = jaxeda.solve(wavy, prove=True, time_limit=60), np.linspace(-2, 3, 10**6)
assert proved.optimal and proved.bound <= np.min(grid * np.sin(3 * grid)) <= proved.objective + 1e-6

# Between two choices that are level, a softened one moves by a quarter of the gap over the temperature.
switch = jaxeda.Problem({"on": jaxeda.Binary()}, lambda v, cost: cost * v["on"])
assert abs(jax.grad(lambda cost: jaxeda.optimum(switch, cost, temperature=0.5).x["on"])(1e-6) + 0.5) < 1e-3
best = jaxeda.optimum(switch, -1.0)
assert best.converged and best.evaluations >= 2 and best.x["on"] == 1

variables = {"rate": jaxeda.Real(1e-6, 1, log=True), "layers": jaxeda.Integer(1, 9)}


def training(v):
    return -((math.log10(v["rate"]) + 3) ** 2) + v["layers"], {"memory": v["layers"] - 4.5}, None


box = jaxeda.BlackBox(variables, training, maximize=True)
for more in ({}, {"workers": map}, {"workers": 2}, {"algorithm": jaxeda.CMAES(population_size=10)}):
    found = jaxeda.solve(box, max_evaluations=600, **more)
    assert found.x["layers"] == 4 and abs(found.x["rate"] / 1e-3 - 1) < 0.1 and found.evaluations <= 600
assert jaxeda.run_study([box], ["hybrid"], runs=2, max_evaluations=100).rows()[0]["feasible"]

search = jaxeda.AskTell(variables, "hybrid", max_evaluations=100, maximize=True)
while not search.done:
    objective, inequalities, _ = zip(*map(training, search.ask()), strict=True)
    search.tell(objective, inequalities)
search.save("search.npz")
assert abs(jaxeda.AskTell.load("search.npz").result().objective - 4) < 1e-3

found = jaxeda.minimize(
    lambda x, aim: (x[0] - 2.6) ** 2 + (x[1] - aim) ** 2,
    [(0, 9), (0, 9)],
    args=(3,),
    integrality=[True, False],
    constraints=LinearConstraint([[1, 1]], ub=4.5),
    x0=[1, 1],
    rng=1,
    max_evaluations=300,
    time_limit=60,
)
assert found.success and np.allclose(found.x, [2, 2.5], atol=1e-4) and found.nfev <= 300

assert json.loads(command("solve ../plant.nl --prove --verbose --time-limit 60 --json").stdout)["optimal"]
assert "prove" in command("-=").stdout and "--dtype" in command("replicate --help").stdout
print("All as it was.")
