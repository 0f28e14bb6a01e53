"""The reader's error, and the limits past which it refuses a model."""

from typing import Any

from jaxeda.errors import InputError

MOST_BYTES = 32 * 2**20
MOST_VARIABLES = 50_000
MOST_CONSTRAINTS = 100_000
MOST_NESTING = 1_000
MOST_TOKENS = 2_000_000  # Operators, variables and numbers in the expressions, as the file has them.
MOST_TERMS = 10 * MOST_TOKENS  # What multiplying those out, or differentiating them, may come to.


class NlError(InputError):
    """An .nl file that is damaged, too large, or uses something that jaxeda does not solve."""


class EmptyBounds(NlError):
    """A variable has no value within its bounds, so the model is infeasible. `header` is the file's."""

    header: Any
