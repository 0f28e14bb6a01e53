import numpy as np
import pytest

import jaxeda


def test_it_follows_the_same_path_as_solve(bowl):
    data = np.array([2.5, 2.2])
    search = jaxeda.AskTell(bowl.variables, seed=3, max_evaluations=2000)
    while not search.done:
        points = search.ask()
        search.tell([bowl.objective(v, data) for v in points], [bowl.inequalities(v, data) for v in points])
    solved = jaxeda.solve(bowl, "edaiimv", args=data, seed=3, max_evaluations=2000)
    np.testing.assert_allclose(search.result().history.objective, solved.history.objective, rtol=1e-9)
    assert (search.result().status, search.result().evaluations) == ("evaluation_limit", 2000)


def test_failed_evaluations_are_the_worst_and_broken_constraints_are_named():
    search = jaxeda.AskTell({"n": jaxeda.Integer(0, 9)}, "car", max_evaluations=600, maximize=True)
    while not search.done:
        counts = [point["n"] for point in search.ask()]
        search.tell(
            [None if n > 7 else n for n in counts], equalities=[None if n > 6 else {"target": n - 20} for n in counts]
        )
    result = search.result()
    assert (result.x, result.objective, result.status, result.broken) == (
        {"n": 6},
        6,
        "no_feasible_point",
        {"target": 14},
    )


def test_misuse_is_refused_and_loses_nothing():
    with pytest.raises(jaxeda.InputError, match="before the first tell"):
        jaxeda.AskTell({"x": jaxeda.Real(0, 1)}, "hybrid").result()
    search = jaxeda.AskTell({"x": jaxeda.Real(0, 1)})
    with pytest.raises(jaxeda.InputError, match="ask first"):
        search.tell([])
    points = search.ask()
    for told, cause in [
        (([1.0],), "each of the 50"),
        (([0] * 50, [True] * 50), "True or False"),
        ((["a"] * 50,), "numbers"),
    ]:
        with pytest.raises(jaxeda.InputError, match=cause):
            search.tell(*told)
    assert search.ask() == points
    search.tell([point["x"] for point in points])
    assert search.result().x == min(points, key=lambda point: point["x"])


def test_the_constraints_must_stay_the_same_but_a_whole_generation_may_fail():
    search = jaxeda.AskTell({"x": jaxeda.Real(0, 4)})
    search.tell([None] * len(search.ask()))
    search.tell([-v["x"] for v in search.ask()], [{"cap": v["x"] - 1, "floor": -v["x"]} for v in search.ask()])
    search.tell([None] * len(search.ask()), [None] * 50)
    objective = [-v["x"] for v in search.ask()]
    with pytest.raises(jaxeda.InputError, match=r"same inequalities.* \['cap', 'floor'\] and are now \[\]"):
        search.tell(objective)
    search.tell(objective, [{"floor": f, "cap": -f - 1} for f in objective])
    assert search.result().feasible and search.result().x["x"] <= 1 + 1e-6
