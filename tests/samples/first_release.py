"""A user's program for the first release, 10d4368. It passes there, and is never to be edited to suit a later one.

It runs in a copy of this folder, and opens the checkpoints, the study folder and the parameter file of version 1.
"""

import csv
import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxeda
import problems_jax

# A model with every kind of variable. By hand: steel, one beam of width 0.75, and depths sqrt(load / 2.625).
beam = jaxeda.Problem(
    variables={
        "depth": jaxeda.Real(0.5, 4, shape=2),
        "beams": jaxeda.Integer(1, 8),
        "width": jaxeda.Discrete([0.5, 0.75, 1.25]),
        "material": jaxeda.Categorical(["wood", "steel"]),
        "painted": jaxeda.Binary(),
    },
    objective=lambda v, load: (
        v["beams"] * (1 + jnp.array([1.0, 2.5])[v["material"]] * v["width"] * v["depth"].sum()) + v["painted"]
    ),
    inequalities=lambda v, load: {
        "bending": load - v["beams"] * jnp.array([1.0, 3.5])[v["material"]] * v["width"] * v["depth"] ** 2
    },
    maximize=False,
    inequality_tolerance=1e-7,
    equality_tolerance=1e-6,
    name="beam",
)
load = np.array([30.0, 20.0])
result = jaxeda.solve(beam, "hybrid", runs=1, seed=3, args=load, x0={"beams": 2}, time_limit=300, progress=False)
assert isinstance(result, jaxeda.Result) and isinstance(result.runs, jaxeda.BatchResult)
assert [result.x[name] for name in ("material", "beams", "width", "painted")] == ["steel", 1, 0.75, 0]
assert abs(result.objective - (1 + 1.875 * np.sqrt(load / 2.625).sum())) < 1e-4
assert (result.status, result.feasible, result.violation, result.broken) == ("no_improvement", True, 0, {})
assert result.message in str(result) and result.evaluations == result.history.evaluations[0, -1]
assert result.history.objective.shape == result.history.violation.shape == result.history.restarts.shape
result.plot_convergence().savefig("convergence.png")
result.plot_histograms(["beams"]).savefig("histograms.png")
point = {"depth": [2, 2], "beams": 2, "width": 1.25, "material": "wood", "painted": 1}
assert beam.evaluate(point, load).broken == {"bending[0]": 20.0, "bending[1]": 10.0}

lots = jaxeda.Problem({"lots": jaxeda.Integer(1, 50)}, lambda v, data: data["setup"] * v["lots"] + 100 / v["lots"])
setups = {"setup": np.array([1.0, 4.0, np.nan])}
batch = jaxeda.solve_batch(lots, setups, jaxeda.EDAIImv(population_size=20), runs=2, max_evaluations=2000, batch_size=2)
assert len(batch) == 3 and batch.x["lots"][:2].tolist() == [10, 5] and batch.objective[:2].tolist() == [20, 40]
assert batch.status.tolist() == ["evaluation_limit", "evaluation_limit", "no_finite_point"]
assert batch.feasible.tolist() == [True, True, False] and batch.evaluations[0] == 2000 and batch.violation[0] == 0

bowl = jaxeda.Problem(
    {"x": jaxeda.Real(-3, 3), "n": jaxeda.Integer(-5, 5)}, lambda v: (v["x"] - 1) ** 2 + (v["n"] - 2.2) ** 2
)


def run(key, rate):
    algorithm = jaxeda.EDAmvI(mutation_rate=rate)

    def generation(state, _):
        return algorithm.step(bowl, state, axis_name="run"), None

    return jax.lax.scan(generation, algorithm.init(bowl, key, max_evaluations=5000), length=100)[0]


state = jax.jit(jax.vmap(run, axis_name="run"))(jax.random.split(jax.random.key(0), 2), jnp.array([0.1, 0.9]))
assert bowl.decode(state.best.x)["n"].tolist() == [2, 2] and state.done.all() and (state.evaluations == 5000).all()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Cloud(jaxeda.PopulationAlgorithm):
    name = "cloud"
    population_size: int = 40
    shrink: float = 0.9

    def start(self, space):
        return jnp.ones(())

    def propose(self, space, state, draws, axis_name):
        spread = state.search * (space.high - space.low)[:, None]
        return state, state.best.x[:, None] + spread * draws.normal(space.size, self.population_size)

    def accept(self, space, state, x, scores, axis_name):
        return state._replace(search=state.search * self.shrink)


assert abs(jaxeda.solve(bowl, Cloud(), max_evaluations=8000).objective - 0.04) < 1e-6

search = jaxeda.AskTell(bowl.variables, jaxeda.CaR(), max_evaluations=3000)
while not search.done:
    points = search.ask()
    search.tell([(p["x"] - 1) ** 2 - p["n"] for p in points], [{"budget": p["n"] + p["x"] - 4.5} for p in points])
assert search.result().feasible and search.result().objective < -2.9

for wrong, error in [
    (lambda: jaxeda.Real(1, 0), jaxeda.InputError),
    (lambda: jaxeda.read_nl(__file__), jaxeda.NlError),
]:
    try:
        wrong()
    except error:
        continue
    raise AssertionError("bad input was taken")

# What was stored.
for algorithm in (jaxeda.PSOmv(), jaxeda.EDAmv(), jaxeda.EDAmvn(), jaxeda.Hybrid(patience=1.0)):
    path = f"checkpoints-1/{algorithm.name}.npz"
    with np.load(path) as stored:
        before = stored[".state.best.violation"][0], stored[".state.best.objective"][0]
    resumed = jaxeda.solve(problems_jax.get("F2"), algorithm, max_evaluations=30_000, checkpoint=path)
    assert resumed.feasible and (resumed.violation, resumed.objective) <= before

first_rows = list(csv.DictReader(Path("study-1/runs.csv").read_text().splitlines()))
names = ["edaiimv", "psomv", "car", "hybrid"]
study = jaxeda.run_study([problems_jax.get("F8")], names, runs=2, max_evaluations=3000, out="study-1")
assert [row["objective"] for row in study.rows()] == [float(row["objective"]) for row in first_rows]
assert 0 <= study.cells["F8", "car"].success_rate <= study.cells["F8", "car"].feasible_rate <= 100

tuned = jaxeda.load_algorithm("parameters-1.json")
assert (type(tuned), tuned.bins, tuned.mutation_rate) == (jaxeda.EDAIImv, 5, 0.5)
assert len(problems_jax.SUITE) == 16 and all(problems_jax.get(name).best_known for name in problems_jax.DESIGNS)


def command(line):
    return subprocess.run([sys.executable, "-m", "jaxeda", *line.split()], capture_output=True, text=True, check=True)


flags = "--algorithm parameters-1.json --runs 2 --seed 1 --evaluations 5000 --time-limit 300 --checkpoint c.npz --json"
answer = json.loads(command(f"solve plant.nl {flags}").stdout)
assert {"status", "message", "feasible", "objective", "violation", "evaluations", "x", "broken"} <= set(answer)
assert jaxeda.read_nl("plant.nl").evaluate(answer["x"]).objective == answer["objective"]
for name, flags in {
    "replicate": "--problems --algorithms --runs --evaluations --seed --out --workers --scheduler --batch-size",
    "tune": "--algorithm --problems --trials --batch --runs --check-runs --evaluations --seed --out",
}.items():
    assert set(flags.split()) <= set(command(f"{name} --help").stdout.split())
print("All as it was.")
