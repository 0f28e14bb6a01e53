"""Types of option that several commands share."""

from typing import Any

import click


class _Count(click.IntRange):
    """A whole number of at least 1, which may be written as 1e4 or 200_000."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            if isinstance(value, str) and not value.isdecimal() and float(value).is_integer():
                value = int(float(value))
        except ValueError:
            pass  # click says what is wrong.
        return super().convert(value, param, ctx)


COUNT = _Count(1)
dtype_option = click.option(
    "--dtype",
    type=click.Choice(["float64", "float32"]),
    default="float64",
    help="Of the search. Answers are verified in float64.",
)
