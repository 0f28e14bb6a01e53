"""Types of option, and of command, that several commands share."""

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


class CommandWithLists(click.Command):
    """It says how to write a list, to someone who separates the items by spaces or repeats the option."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        for option in (name for param in self.params for name in param.opts if name in ("--problems", "--algorithms")):
            items, is_listing = [], False
            for word in args:
                if word.startswith("-"):
                    name, _, word = word.partition("=")
                    is_listing = name == option
                items += [word.strip(",")] * bool(is_listing and word)
            if len(items) > 1:
                raise click.UsageError(
                    f"{option} takes one list, with commas: {option} {','.join(filter(None, items))}"
                )
        return super().parse_args(ctx, args)


COUNT = _Count(1)
dtype_option = click.option(
    "--dtype",
    type=click.Choice(["float64", "float32"]),
    default="float64",
    help="Of the search. Answers are verified in float64.",
)
