"""`jaxeda solve`."""

import contextlib
import json
import math
import sys
import time
from typing import Any

import click

import jaxeda
from jaxeda.cli.options import COUNT
from jaxeda.cli.startup import configure
from jaxeda.errors import non_negative


@click.command()
@click.argument("file")
@click.option(
    "--algorithm",
    default="hybrid",
    help="hybrid, edaiimv, edamv-i, edamv, edamvn, psomv, car, or a .json file from `jaxeda tune`.",
)
@click.option("--runs", default=1, type=COUNT, help="Independent runs; the best is reported.")
@click.option("--seed", default=0, type=click.IntRange(0))
@click.option("--evaluations", "max_evaluations", type=COUNT, help="The limit for each run.")
@click.option("--time-limit", type=float, metavar="SECONDS", help="Start-up and compilation count.")
@click.option("--checkpoint", metavar="PATH", help="Save the runs there, and resume from it if it exists.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def solve(file: str, as_json: bool, time_limit: float | None, **options: Any) -> int:
    """Solve FILE: a .nl file, a .py file that defines `problem`, or a name such as F8."""
    began = time.monotonic()
    configure(devices=options["runs"] > 1)
    from jaxeda.cli.models import load

    problem, extras = load(file)
    with contextlib.redirect_stdout(sys.stderr):  # A print in the model must not get into the JSON.
        result = jaxeda.solve(problem, time_limit=time_left(time_limit, began), **options, **extras)
    if as_json:
        fields = ("status", "message", "feasible", "objective", "violation", "evaluations", "x", "broken")
        click.echo(json.dumps({name: _plain(getattr(result, name)) for name in fields}, default=str))
    else:
        click.echo(repr(result))
    return 0 if result.feasible else 1


def time_left(time_limit: float | None, began: float) -> float | None:
    return None if time_limit is None else max(non_negative("time_limit", time_limit) - (time.monotonic() - began), 0)


def _plain(value: Any) -> Any:
    """`value` in JSON's types, with null for NaN and infinity."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
