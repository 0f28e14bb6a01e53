import jax
import numpy as np
import pytest

from jaxeda.run.seeds import run_keys

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("seed", [0, 7, 2**32 - 1, 2**32, 2**96 + 5, 2**128 - 1, 2**128, 3**200])
@pytest.mark.parametrize("runs", [range(40), range(299_990, 300_000, 3), [2**32 - 1, 0, 5], np.arange(3)])
def test_keys_are_those_of_numpys_seed_sequence(seed, runs):
    keys = run_keys(seed, runs)
    assert keys.dtype == np.uint32
    assert keys.tolist() == [np.random.SeedSequence(seed, spawn_key=(run,)).generate_state(2).tolist() for run in runs]


def test_a_jax_key_counts_as_its_number():
    assert run_keys(jax.random.key(7), range(3)).tolist() == run_keys(7, range(3)).tolist()
