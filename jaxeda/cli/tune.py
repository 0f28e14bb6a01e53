"""`jaxeda tune`."""

from pathlib import Path

import click

import jaxeda
from jaxeda.cli.options import COUNT, CommandWithLists
from jaxeda.cli.startup import configure
from jaxeda.core.storage import require_writable_file, write_atomically
from jaxeda.errors import InputError


@click.command(cls=CommandWithLists)
@click.option("--algorithm", default="edaiimv", help="A published algorithm, or a .json file to start from.")
@click.option("--problems", metavar="F1,F7", help="Names, or .py and .nl files.  [default: F1 to F16]")
@click.option("--trials", default=48, type=COUNT, help="How many sets of parameters to try.")
@click.option("--batch", default=8, type=COUNT, help="How many sets are scored side by side.")
@click.option("--runs", default=6, type=COUNT, help="Runs of each set on each problem.")
@click.option("--check-runs", default=25, type=COUNT, help="Runs, on fresh seeds, of the final comparison.")
@click.option("--evaluations", default=200_000, type=COUNT, help="The budget of each run.")
@click.option("--seed", default=0, type=click.IntRange(0))
@click.option("--out", default="tuned.json", metavar="FILE", help="A new .json file, which --algorithm then takes.")
def tune(
    algorithm: str,
    problems: str | None,
    trials: int,
    batch: int,
    runs: int,
    check_runs: int,
    evaluations: int,
    seed: int,
    out: str,
) -> int:
    """Tune an algorithm's parameters with Optuna, and compare the winner with the default on fresh seeds."""
    if not out.lower().endswith(".json") or Path(out).exists():
        raise InputError(f"--out must be a .json file that does not exist yet, not {out}")
    require_writable_file(Path(out))
    configure(devices=True)
    from jaxeda.cli.models import load_several
    from jaxeda.methods.registry import parameter_file
    from jaxeda.run.progress import is_watched
    from jaxeda.study import tuning
    from jaxeda.study.design import design_of

    design = design_of(load_several(problems), [algorithm], runs, evaluations, seed, None)
    tuned = tuning.tune(design, trials, batch, progress=is_watched())
    how = {
        "problems": list(design.problems),
        "trials": trials,
        "batch": batch,
        "runs": runs,
        "max_evaluations": evaluations,
        "seed": seed,
    }
    write_atomically(Path(out), parameter_file(tuned.algorithm, tuned_on=how))
    click.echo(f"Wrote {out}: " + ", ".join(f"{name}={value:.4g}" for name, value in tuned.changed.items()))
    click.echo(f"Of the {trials} sets, the first {tuning.blind_trials(trials, batch)} were its own and random ones.")
    click.echo(f"Mean loss on the tuning seeds: {tuned.loss:.3f} tuned, {tuned.default_loss:.3f} default.")
    click.echo("On fresh seeds:")
    rivals = {"tuned": tuned.algorithm, "default": next(iter(design.algorithms.values()))}
    check = jaxeda.run_study(
        design.problems, rivals, runs=check_runs, max_evaluations=evaluations, seed=seed + 1, progress=is_watched()
    )
    click.echo(repr(check))
    return 0
