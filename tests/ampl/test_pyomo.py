import csv

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from peers import plain_nl

import jaxeda

# Each keeps its value finite and modest for any argument.
UNARY = [
    *(pyo.sin, pyo.cos, pyo.tanh, pyo.atan, pyo.asinh, abs),
    *(lambda a, f=f: f(pyo.sin(a) / 2) for f in (pyo.exp, pyo.tan, pyo.sinh, pyo.cosh, pyo.asin, pyo.acos, pyo.atanh)),
    *(lambda a, f=f: f(2 + a**2) for f in (pyo.log, pyo.log10, pyo.sqrt, pyo.acosh)),
    *(lambda a, f=f: f(a + 0.123456) for f in (pyo.floor, pyo.ceil)),
    lambda a: -2.5 * a + 1,
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - 3 * b,
    lambda a, b: a * b,
    lambda a, b: a / (1 + b**2),
    lambda a, b: (1.5 + pyo.cos(a)) ** pyo.sin(b),
    lambda a, b: pyo.Expr_if(a <= b + 0.0123, a, 2 * b),
]
trees = st.recursive(
    st.integers(0, 6),
    lambda parts: st.tuples(st.sampled_from(UNARY), parts) | st.tuples(st.sampled_from(BINARY), parts, parts),
    max_leaves=6,
)
limits = st.sampled_from([(None, 0.5), (-1.0, None), (0.25, 0.25), (-0.5, 0.75)])


@given(trees, trees, st.lists(st.tuples(trees, limits), max_size=4), st.booleans(), st.integers(0, 2**16))
def test_the_reader_gives_pyomos_own_values(tmp_path_factory, objective, common, rows, maximize, seed):
    random, model = np.random.default_rng(seed), pyo.ConcreteModel()
    domains = [(pyo.Reals, pyo.Integers, pyo.Binary)[kind] for kind in random.integers(3, size=6)]
    model.x = pyo.Var(range(6), domain=lambda _, i: domains[i], bounds=(-3, 3))
    for i, domain in enumerate(domains):
        model.x[i] = random.uniform(-3, 3) if domain is pyo.Reals else int(random.integers(2))

    def built(tree, last):
        return (
            [*model.x.values(), last][tree]
            if isinstance(tree, int)
            else tree[0](*(built(part, last) for part in tree[1:]))
        )

    model.common = pyo.Expression(expr=built(common, model.x[0]))
    model.cost = pyo.Objective(
        expr=built(objective, model.common) + model.x[1] / 7, sense=pyo.maximize if maximize else pyo.minimize
    )
    model.rows = pyo.Constraint(
        range(len(rows)),
        rule=lambda _, i: (rows[i][1][0], built(rows[i][0], model.common) + model.x[5] / 7, rows[i][1][1]),
    )
    path = tmp_path_factory.mktemp("nl") / "model.nl"
    model.write(str(path), io_options={"symbolic_solver_labels": True, "linear_presolve": False})

    problem = jaxeda.read_nl(path)
    variables = {name: model.find_component(name) for name in problem.variables}
    found = problem.evaluate({name: variable.value for name, variable in variables.items()})
    breaches = {row.name: -min(row.lslack(), row.uslack()) for row in model.rows.values()}
    assume(all(not 0 < breach < 1e-5 for breach in breaches.values()))
    assert problem.maximize == maximize
    assert found.objective == pytest.approx(pyo.value(model.cost), rel=1e-9, abs=1e-9)
    assert found.broken == pytest.approx({name: breach for name, breach in breaches.items() if breach > 0})
    assert [isinstance(kind, jaxeda.Integer) for kind in problem.variables.values()] == [
        v.is_integer() for v in variables.values()
    ]


def test_pyomo_solves_through_the_protocol(environment, monkeypatch):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    model = pyo.ConcreteModel()
    model.x, model.n = pyo.Var(bounds=(0, 4)), pyo.Var(domain=pyo.Integers, bounds=(0, 9))
    model.area = pyo.Objective(expr=model.x * model.n, sense=pyo.maximize)
    model.fence = pyo.Constraint(expr=2 * model.x + model.n <= 6.6)
    solver = pyo.SolverFactory("asl:jaxeda")
    assert solver.available() and solver.version()[:3] == tuple(map(int, jaxeda.__version__.split(".")))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.least = pyo.Constraint(expr=pyo.inequality(1.85, model.x + 0.01 * model.n, 3))
    assert pyo.check_optimal_termination(solver.solve(model, options={"seed": 3}))
    assert (model.n.value, model.x.value) == (2, pytest.approx(2.3, abs=1e-5))
    assert (model.dual[model.fence], model.dual[model.least]) == pytest.approx(
        (1, 0), abs=1e-5
    )  # x n, with x = (6.6 - n) / 2.
    model.least.deactivate()
    for off in (0, False):
        assert solver.solve(model, options={"master_problems": off}).solver.id == 100
    assert (model.n.value, model.x.value) == (3, pytest.approx(1.8, abs=1e-5))
    assert solver.solve(model, options={"max_evaluations": 500}).solver.id == 400
    model.demand = pyo.Constraint(expr=model.x * model.n >= 6)
    found = solver.solve(model, load_solutions=False, symbolic_solver_labels=True).solver
    assert found.termination_condition == pyo.TerminationCondition.infeasible
    assert "It breaks demand most" in found.message or "It breaks fence most" in found.message


@pytest.mark.parametrize("name", ["cvxnonsep_nsig30", "portfol_roundlot"])
def test_minlplib_instances_reach_their_best_known_value(name, shared):
    folder = shared / "data" / "minlplib"
    known = {
        row["name"]: float(row["best_known"]) for row in csv.DictReader((folder / "index.csv").read_text().splitlines())
    }
    result = jaxeda.solve(jaxeda.read_nl(folder / f"{name}.nl"), max_evaluations=2_000_000)
    objective, breach = plain_nl.breach(folder / f"{name}.nl", list(result.x.values()))
    assert breach <= 1e-6
    assert objective == pytest.approx(result.objective)
    assert objective == pytest.approx(known[name], rel=1e-4, abs=1e-4)


def written(model, tmp_path):
    model.write(str(tmp_path / "model.nl"), io_options={"symbolic_solver_labels": True})
    return jaxeda.read_nl(tmp_path / "model.nl")


@pytest.mark.parametrize("seed", range(5))
def test_sos_sets_and_the_default_piecewise_are_solved(seed, tmp_path):
    model = pyo.ConcreteModel()
    model.b = pyo.Var([1, 2, 3], bounds=(0, 5))
    model.cost = pyo.Objective(expr=sum((model.b[i] - i) ** 2 for i in model.b))
    model.one = pyo.SOSConstraint(var=model.b, sos=1)
    problem = written(model, tmp_path)
    result = jaxeda.solve(problem, seed=seed)
    assert (result.optimal, result.objective) == (True, pytest.approx(5))
    assert problem.evaluate({"b[1]": 1, "b[2]": 0, "b[3]": 3}).broken == {"SOS set 1": 1}

    model = pyo.ConcreteModel()
    model.x, model.y, model.n = pyo.Var(bounds=(0, 10)), pyo.Var(), pyo.Var(domain=pyo.Integers, bounds=(1, 4))
    model.f = pyo.Piecewise(model.y, model.x, pw_pts=[0, 2, 5, 7, 10], f_rule=[4, 1, 6, 0.5, 8], pw_constr_type="EQ")
    model.cost = pyo.Objective(expr=model.y + 0.3 * model.n**2)
    model.enough = pyo.Constraint(expr=model.x * model.n >= 9)
    result = jaxeda.solve(written(model, tmp_path), seed=seed)
    assert (result.optimal, result.objective) == (True, pytest.approx(1.7))
