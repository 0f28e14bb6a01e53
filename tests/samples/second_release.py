"""A user's program for the second release, bc6933b. It passes there, and is never to be edited to suit a later one.

It runs in a copy of this folder, and opens what that release left in stored-2/ when given the argument "store".
"""

import csv
import dataclasses
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxeda
import problems_jax

Path("stored-2").mkdir(exist_ok=True)
os.chdir("stored-2")


def command(line):
    return subprocess.run([sys.executable, "-m", "jaxeda", *line.split()], capture_output=True, text=True, check=True)


def header(path):
    with np.load(path) as stored:
        return json.loads(stored["header"].tobytes())


# A convex model that is too large for dense algebra. Each n is the whole number nearest to its aim, up to the budget.
aims = np.linspace(0.2, 5.31, 120)
large = jaxeda.Problem(
    {"n": jaxeda.Integer(0, 9, shape=120)}, lambda v: jnp.sum((v["n"] - aims) ** 2), lambda v: v["n"].sum() - 900
)
CHECKPOINTS = {
    "stated": (problems_jax.get("F2"), "edamv", {"max_evaluations": 30_000}),
    "one-switch": (problems_jax.get("F2"), jaxeda.EDAIImv(survival="one_to_one"), {"max_evaluations": 30_000}),
    "hybrid": (problems_jax.get("F2"), "hybrid", {}),
    "large": (large, "hybrid", {}),
}
REPLICATE = "replicate --problems F8 --algorithms edaiimv --runs 2 --evaluations 3000"
STUDY = [problems_jax.get("F8")], {"a": "edaiimv", "b": jaxeda.EDAIImv(bounds="redraw"), "c": "hybrid"}

if sys.argv[1:] == ["store"]:
    for name, (problem, algorithm, options) in CHECKPOINTS.items():
        jaxeda.solve(
            problem, algorithm, checkpoint=f"{name}.npz", callback=lambda seen: seen.evaluations > 300, **options
        )
    command(REPLICATE)
    command(f"{REPLICATE} --reading closest")
    command("tune --problems F8 --trials 2 --batch 2 --runs 1 --check-runs 2 --evaluations 3000 --out tuned.json")
    jaxeda.run_study(*STUDY, runs=2, max_evaluations=3000, out="study")
    for picture in [*Path().rglob("*.png"), *Path().rglob("table.*")]:
        picture.unlink()
    sys.exit()

# What was stored goes on by the call that made it, under the readings that it was made with.
for name, (problem, algorithm, options) in CHECKPOINTS.items():
    with np.load(path := f"{name}.npz") as stored:
        before = stored[".state.best.violation"][0], stored[".state.best.objective"][0]
        before = before[0], before[1] + 1e-12  # Another version of jax may round the same point's sum differently.
        spent, history = stored[".state.evaluations"][0], stored[".history"][0, :2, 0]
    settings = header(path)["settings"]["algorithm"]["parameters"]
    resumed = jaxeda.solve(problem, algorithm, checkpoint=path, **options)
    assert resumed.feasible and (resumed.violation, resumed.objective) <= before and resumed.evaluations >= spent
    assert resumed.history.evaluations[0, 0] == history[0]
    assert settings.items() <= header(path)["settings"]["algorithm"]["parameters"].items()
assert resumed.optimal and resumed.x["n"].tolist() == np.round(aims).tolist()


def objectives(folder):
    return [float(row["objective"]) for row in csv.DictReader(Path(folder, "runs.csv").read_text().splitlines())]


folders = {folder: objectives(folder) for folder in [*Path("results").iterdir(), Path("study")]}
for folder in folders:
    (folder / "pieces" / "0-0-0.npz").unlink()
    (folder / "runs.csv").unlink()
command(REPLICATE)
command(f"{REPLICATE} --reading closest")
study = jaxeda.run_study(*STUDY, runs=2, max_evaluations=3000, out="study")
assert len(list(Path("results").iterdir())) == 2 and study.cells["F8", "b"].mark in ("better", "worse", "similar")
for folder, first in folders.items():
    np.testing.assert_allclose(objectives(folder), first, rtol=1e-6)

tuned = jaxeda.load_algorithm("tuned.json")
assert dataclasses.asdict(tuned) == json.loads(Path("tuned.json").read_text())["parameters"]
assert (tuned.mutation_best, tuned.survival, tuned.bounds) == ("evaluated", "best_half", "reflect")

# By hand: three machines at the cap of 2, and a unit of slack in the cap is worth 2 (x − a) = −2.
plant = jaxeda.Problem(
    {"x": jaxeda.Real(0, 9), "machines": jaxeda.Integer(1, 6)},
    lambda v, data: (v["x"] - data["a"]) ** 2 + (v["machines"] - data["b"]) ** 2,
    lambda v, data: {"cap": v["x"] - 2},
)
data, seen = {"a": 3.0, "b": 2.8}, []
result = jaxeda.solve(plant, args=data, seed=jax.random.key(1), callback=seen.append)
assert result.optimal and result.status == "no_improvement" and result.gap <= 1e-4 and result.bound <= result.objective
assert abs(result.objective - 1.04) < 1e-5 and abs(result.multipliers["cap"] + 2) < 1e-4
assert [solution.x["machines"] for solution in result.solutions][:3] == [3, 2, 4]
assert seen[-1].evaluations and seen[-1].seconds > 0 and seen[-1].feasible == (seen[-1].violation == 0)
assert json.loads(json.dumps(result.to_dict()))["optimal"] is True
assert jaxeda.solve(plant, jaxeda.Hybrid(master_problems=False), args=data, target=5).status == "target_reached"

many = {"a": np.array([1.0, 3.0]), "b": 2.8}
batch = jaxeda.solve_batch(
    plant, many, "edaiimv", in_axes={"a": 0, "b": None}, x0={"machines": 3}, max_evaluations=9000
)
assert np.allclose(batch.to_dict()["x"], [1, 2], atol=1e-2) and batch[1].x["machines"] == 3 and not batch.optimal.any()

x, objective, feasible, multipliers = best = jaxeda.optimum(plant, data, key=jax.random.key(0), algorithm="edaiimv")
assert feasible and x["machines"] == 3 and abs(objective - 1.04) < 1e-3 and abs(multipliers["cap"] + 2) < 1e-2
assert (
    len(best) == 4 and best[1] == best.objective and best._fields[:4] == ("x", "objective", "feasible", "multipliers")
)
assert best._replace(objective=0).objective == 0 and best._asdict()["feasible"]
slope = jax.grad(lambda a: jaxeda.optimum(plant, data | {"a": a}, algorithm="edaiimv").objective)(3.0)
assert abs(slope - 2) < 1e-2

places = np.array([0.0, 3.0, 1.0, 2.0])
route = jaxeda.Problem(
    {"order": jaxeda.Permutation(4)}, lambda v: jnp.abs(jnp.diff(jnp.asarray(places)[v["order"]])).sum()
)
assert jaxeda.solve(route).objective == 3 and len(problems_jax.SIMULATIONS) >= 4

answer = json.loads(command("solve ../plant.nl --no-master-problems --evaluations 2e4 --json").stdout)
assert {"bound", "gap", "optimal"} <= set(answer) and answer["feasible"]
assert "master_problems" in command("-=").stdout
print("All as it was.")
