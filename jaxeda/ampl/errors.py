"""The reader's error, and the limits past which it refuses a model."""

from jaxeda.errors import InputError

MOST_BYTES = 32 * 2**20
MOST_VARIABLES = 2_000  # The local solves use dense matrices.
MOST_CONSTRAINTS = 5_000
MOST_NESTING = 1_000


class NlError(InputError):
    """An .nl file that is damaged, too large, or uses something that jaxeda does not solve."""
