"""Whether HiGHS can be loaded."""

import warnings


def has_highs() -> bool:
    """It warns if not. OR-Tools brings a HiGHS of its own, and the two may not load into one process."""
    try:
        import highspy  # noqa: F401
    except (ImportError, OSError) as error:
        warnings.warn(
            f"HiGHS cannot be loaded, so jaxeda goes on without its master problems and their proofs ({error}). "
            "If OR-Tools is in use, solve in a process that does not import it.",
            stacklevel=2,
        )
        return False
    return True
