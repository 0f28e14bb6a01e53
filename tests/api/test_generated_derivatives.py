import pytest
import stress_derivatives


@pytest.mark.parametrize("seed", [2, 16, 25])  # Kinks; entropy in extreme units; and hidden kinks in extreme units.
def test_no_derivative_of_a_generated_model_is_wrong(seed, hasty_jit):
    found = stress_derivatives.outcomes(seed)
    assert "wrong" not in found and found.count("right") >= (4 if seed == 25 else 10)
