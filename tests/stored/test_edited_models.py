"""Checkpoints and study folders serve only the model that made them, and survive a harmless change."""

import dataclasses
import json
import threading

import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda import BlackBox, InputError, Integer, Problem
from jaxeda.core.storage import read_arrays, write_arrays


def offer(size, price=-9.0, scale=1.0):
    """One size in a thousand has a price of its own, which no probe finds."""
    return Problem({"n": Integer(0, 999)}, lambda v: scale * jnp.where(v["n"] == size, price, abs(v["n"] - 400.0) + 1))


def solved(problem, path, algorithm="hybrid"):
    return jaxeda.solve(problem, algorithm, max_evaluations=5000, checkpoint=path / "run.npz").objective


def studied(problem, path, algorithm="hybrid"):
    study = jaxeda.run_study({"p": problem}, {"a": algorithm}, runs=1, max_evaluations=5000, out=path / "study")
    return study.rows()[0]["objective"]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def without_digests(folder):
    """As an earlier release, or another version of jax, leaves it."""
    for path in folder.glob("run.npz"):
        header = json.loads((arrays := read_arrays(path))["header"].tobytes())
        del header["problem"]["digests"]
        write_arrays(path, arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    for path in folder.glob("study/settings.json"):
        record = json.loads(path.read_text())
        del record["identities"]["p"]["digests"]
        path.write_text(json.dumps(record))


@pytest.mark.parametrize("store", [solved, studied])
def test_an_edit_is_refused_however_small(store, tmp_path):
    assert store(offer(11, scale=1e-14), tmp_path) == -9e-14
    before = contents(tmp_path)
    for edited in (offer(13, scale=1e-14), offer(11, -8.0, 1e-14), offer(11, scale=2e-14)):
        with pytest.raises(InputError, match="another problem|has changed"):
            store(edited, tmp_path)
    assert contents(tmp_path) == before
    without_digests(tmp_path)
    for edited in (offer(13, scale=1e-14), offer(11, scale=2e-14)):
        with pytest.raises(InputError, match="another problem|has changed"):
            store(edited, tmp_path)
    assert store(offer(11, scale=1e-14), tmp_path) == -9e-14


def test_a_file_that_cannot_be_matched_lends_no_proof(tmp_path):
    assert solved(offer(-1), tmp_path) == 1
    without_digests(tmp_path)
    result = jaxeda.solve(offer(13), max_evaluations=5000, checkpoint=tmp_path / "run.npz")
    assert (result.objective, result.bound, result.evaluations) == (-9, -9, 2000)


def test_a_file_that_cannot_be_matched_lends_no_proof_that_nothing_is_feasible(tmp_path):
    def allowing(size):
        return Problem({"n": Integer(0, 999)}, lambda v: v["n"], lambda v: jnp.where(v["n"] == size, 0.0, 1.0))

    assert "is proved" in jaxeda.solve(allowing(-1), max_evaluations=5000, checkpoint=tmp_path / "run.npz").message
    without_digests(tmp_path)
    assert solved(allowing(13), tmp_path) == 13


@pytest.mark.parametrize("store", [solved, studied])
def test_a_point_that_was_stored_under_a_wider_tolerance_is_not_called_feasible(store, tmp_path):
    def tiny(**tolerance):
        return Problem({"n": Integer(0, 9)}, lambda v: v["n"], lambda v: 1e-9 * (3.5 - v["n"]), **tolerance)

    assert store(tiny(inequality_tolerance=1e-6), tmp_path) == 0
    without_digests(tmp_path)
    assert store(tiny(), tmp_path) == 4


def test_the_same_arithmetic_in_other_words_resumes_with_its_proof(tmp_path):
    def reworded(values):
        """The same offer."""
        usual = 1 + abs(values["n"] - 400.0)
        is_special = values["n"] == 11
        return jnp.where(is_special, -9.0, usual) * 1.0

    solved(offer(11), tmp_path)
    result = jaxeda.solve(
        Problem({"n": Integer(0, 999)}, reworded), max_evaluations=5000, checkpoint=tmp_path / "run.npz"
    )
    assert (result.optimal, result.evaluations) == (True, 1000)


def standing_at(place):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Standing(jaxeda.PopulationAlgorithm):
        name = "standing"
        population_size: int = 500

        def start(self, space):
            return ()

        def propose(self, space, state, draws, axis_name):
            return state, jnp.full((1, 500), place)

        def accept(self, space, state, x, scores, axis_name):
            return state

    return Standing()


@pytest.mark.parametrize("store", [solved, studied])
def test_an_edit_to_an_algorithm_is_refused(store, tmp_path):
    assert store(offer(11), tmp_path, standing_at(402.0)) == store(offer(11), tmp_path, standing_at(402.0)) == 3
    with pytest.raises(InputError, match="has changed"):
        store(offer(11), tmp_path, standing_at(11.0))


@pytest.mark.parametrize("store", [solved, studied])
def test_two_solves_never_share_a_file(store, tmp_path):
    is_inside, may_end = threading.Event(), threading.Event()
    box = BlackBox({"n": Integer(0, 3)}, lambda v: (is_inside.set(), may_end.wait(60), float(v["n"]))[-1])
    (first := threading.Thread(target=store, args=(box, tmp_path))).start()
    try:
        assert is_inside.wait(60)
        for problem in (box, offer(11)):
            with pytest.raises(InputError, match="in use"):
                store(problem, tmp_path)
    finally:
        may_end.set()
        first.join()
    assert store(box, tmp_path) == 0 and not list(tmp_path.rglob("*.lock"))
