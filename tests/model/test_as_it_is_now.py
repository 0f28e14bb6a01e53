"""Every call sees the functions as they are now, whatever they close over."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda import Integer, Problem, Real

AIM = np.array([2.0])
SETTINGS = types.SimpleNamespace(aim=2.0)


def _step(total, share):
    return total + share * SETTINGS.aim, None


@jax.jit
def _jitted(x):
    return x - SETTINGS.aim


@jax.custom_jvp
def _with_a_rule(x):
    return x - SETTINGS.aim


_with_a_rule.defjvp(lambda primals, tangents: (_with_a_rule(*primals), tangents[0]))


def _branch(x):
    return x - SETTINGS.aim


DISTANCES = {
    "an attribute": lambda x: x - SETTINGS.aim,
    "an array that is edited in place": lambda x: (x - AIM).sum(),
    "the body of a scan": lambda x: x - jax.lax.scan(_step, 0.0, np.full(2, 0.5))[0],
    "a branch": lambda x: jax.lax.cond(x > -1, _branch, _branch, x),
    "a jitted function": _jitted,
    "a checkpoint": jax.checkpoint(_branch),
    "a function with a rule": _with_a_rule,
    "a callback": lambda x: jax.pure_callback(lambda x, aim=SETTINGS.aim: x - aim, x, x),
}


def aim_at(value):
    AIM[0] = SETTINGS.aim = value


@pytest.mark.quick
@pytest.mark.parametrize("through", DISTANCES)
def test_solve_and_evaluate_see_a_change(through):
    problem = Problem({"n": Integer(0, 9)}, lambda v: DISTANCES[through](v["n"]) ** 2)
    for aim in (2.0, 7.0):
        aim_at(aim)
        assert problem.evaluate({"n": 0}).objective == aim**2
        result = jaxeda.solve(problem)
        assert (result.x, result.objective, result.optimal) == ({"n": aim}, 0, True)


def test_every_other_call_sees_a_change():
    problem = Problem({"n": Integer(0, 9)}, lambda v, *_: (v["n"] - SETTINGS.aim) ** 2)
    algorithm = jaxeda.CaR()
    for aim in (2.0, 7.0):
        aim_at(aim)
        assert jaxeda.solve_batch(problem, np.zeros(2)).x["n"].tolist() == [aim, aim]
        assert jaxeda.optimum(problem).x["n"] == aim
        assert jaxeda.run_study([problem], ["hybrid"], runs=1, max_evaluations=100).rows()[0]["x"] == [aim]
        state = jax.jit(lambda state: algorithm.step(problem, state))(algorithm.init(problem, jax.random.key(0)))
        assert state.best.objective == (state.best.x[0] - aim) ** 2


def test_a_result_keeps_to_the_model_that_it_solved():
    problem = Problem({"x": Real(0, 9)}, lambda v: SETTINGS.aim * v["x"], lambda v: {"least": 1 - v["x"]})
    aim_at(2.0)
    result = jaxeda.solve(problem)
    aim_at(7.0)
    assert result.multipliers["least"] == pytest.approx(-2)


def test_an_unchanged_model_with_a_callback_is_not_compiled_again(compilations):
    problem = Problem({"n": Integer(0, 9)}, lambda v: jax.pure_callback(np.square, v["n"], v["n"] - 3))
    jaxeda.solve(problem)
    compilations.clear()
    assert jaxeda.solve(problem).x == {"n": 3} and not compilations


@dataclasses.dataclass(frozen=True, kw_only=True)
class Fixed(jaxeda.PopulationAlgorithm):
    name = "fixed"
    population_size: int = 4

    def start(self, space):
        return ()

    def propose(self, space, state, draws, axis_name):
        return state, jnp.full((1, 4), SETTINGS.aim)

    def accept(self, space, state, x, scores, axis_name):
        return state


@pytest.mark.parametrize("kind", [Problem, jaxeda.BlackBox])
def test_an_algorithm_of_ones_own_is_seen_as_it_is_now(kind):
    problem = kind({"x": Real(0, 9)}, lambda v: v["x"])
    for aim in (2.0, 7.0):
        aim_at(aim)
        assert jaxeda.solve(problem, Fixed(), max_evaluations=8).objective == aim
