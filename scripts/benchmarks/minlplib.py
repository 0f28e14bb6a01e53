"""`jaxeda solve` beside SCIP on a folder of .nl files, at the same time limit.

The folder's index.csv gives each instance's `name` and `best_known`. Without one, the better of the two answers stands
in. Each jaxeda solve is a new process, all with one cache that starts empty, and plain_nl.py checks its point. With
--release, a checkout of an earlier jaxeda is the peer in the place of SCIP. "Slack" is how far jaxeda's bound is from
the best known value; below 0 it would be false. The first half is every other row of index.csv, from the first.
"""

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from harness import best_known, in_new_process, index_of, on_each_core, timed
from peers.plain_nl import breach

import jaxeda


class Answer(NamedTuple):
    objective: float  # NaN without a feasible point.
    seconds: float
    megabytes: float = np.nan
    bound: float = np.nan
    optimal: bool = False


def by_jaxeda(path: Path, options: argparse.Namespace, source: Path) -> Answer:
    words = [
        "solve",
        str(path.resolve()),
        "--time-limit",
        str(options.time_limit),
        "--seed",
        str(options.seed),
        "--json",
        *["--prove"] * (options.prove and source != options.release),
    ]
    done = in_new_process(["-m", "jaxeda", *words], options.cache, source)
    result = json.loads(done.stdout)
    objective, worst = breach(path, list(result["x"].values())) if result["feasible"] else (np.nan, 0)
    if not worst <= 1e-6:
        raise AssertionError(f"{path.name}: a point called feasible breaks a constraint by {worst}")
    bound = np.nan if result.get("bound") is None else result["bound"]
    return Answer(objective, done.seconds, done.megabytes, bound, result.get("optimal", False))


def by_scip(path: Path, limit: float, gap: float = 0.0) -> Answer:
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    try:
        model.readProblem(str(path))
    except OSError:  # It lacks some operators.
        return Answer(np.nan, 0.0)
    model.setParam("limits/time", limit)
    model.setParam("limits/gap", gap)
    seconds, _ = timed(model.optimize)
    return Answer(
        model.getObjVal() if model.getNSols() else np.nan, seconds, optimal=model.getStatus() in ("optimal", "gaplimit")
    )


def compare(path: Path, best: float | None, options: argparse.Namespace) -> list[float]:
    ours = by_jaxeda(path, options, Path(__file__).parents[2])
    theirs, sign = Answer(np.nan, np.nan), -1 if jaxeda.read_nl(path).maximize else 1
    if options.release:
        theirs = by_jaxeda(path, options, options.release)
    elif not options.no_scip:
        theirs = by_scip(path, options.time_limit, 1e-4 * options.prove)
    best = sign * np.fmin(sign * ours.objective, sign * theirs.objective) if best is None else best
    gaps = [sign * (answer.objective - best) / max(1, abs(best)) for answer in (ours, theirs)]
    slack = sign * (best - ours.bound) / max(1, abs(best))
    row = [gaps[0], ours.seconds, ours.megabytes, slack, ours.optimal, gaps[1], theirs.seconds, theirs.optimal]
    print("{:26}{:10.1e}{:7.1f}{:7.0f}{:10.1e}{:7.0f}{:10.1e}{:7.1f}{:7.0f}".format(path.stem, *row), flush=True)
    return row


def summary(solver: str, gaps: Any, seconds: Any) -> str:
    return (
        f"{solver}: of {len(gaps)}, {np.isfinite(gaps).sum()} feasible, {np.sum(gaps <= 1e-2)} within 1%, "
        f"{np.sum(gaps <= 1e-4)} within 1e-4, {np.sum(gaps < -1e-5)} beyond the best known; "
        f"median {np.median(seconds):.1f} s, longest {seconds.max():.1f} s"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--time-limit", type=float, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--every", type=int, default=1, metavar="K", help="take every K-th instance")
    parser.add_argument("--release", type=Path, metavar="FOLDER")
    parser.add_argument("--prove", action="store_true", help="with it, SCIP alone also stops at a gap of 1e-4")
    parser.add_argument("--no-scip", action="store_true")
    parser.add_argument("--one-core-each", action="store_true", help="run instances side by side, each on one core")
    options = parser.parse_args()
    rows, known = index_of(options.folder), best_known(options.folder)
    paths = sorted(options.folder.glob("*.nl"))[:: options.every]
    if not paths:
        parser.error(f"{options.folder} holds no .nl file")
    print(f"{'instance':26}{'gap':>10}{'s':>7}{'MB':>7}{'slack':>10}{'proved':>7}{'peer gap':>10}{'s':>7}", flush=True)
    with tempfile.TemporaryDirectory() as options.cache:
        calls = [(path, known.get(path.stem), options) for path in paths]
        table = np.array(on_each_core(compare, calls) if options.one_core_each else [compare(*call) for call in calls])
    names = [path.stem for path in paths]
    first = np.isin(names, list(known)[::2])
    for title, part in {"All": table, "The first half": table[first], "The second half": table[~first]}.items():
        if len(part):
            print(title, summary("jaxeda", *part[:, :2].T), sep="\n  ")
        if len(part) and not options.no_scip:
            print(" ", summary("The release" if options.release else "SCIP", *part[:, 5:7].T))
    convex = np.isin(names, [row["name"] for row in rows if row.get("convex") == "True"])
    print(f"Proved: {table[:, 4].sum():.0f}, with {table[convex, 4].sum():.0f} of the {convex.sum()} convex ones")
    print(f"The peer proved {table[:, 7].sum():.0f}")
    print(f"Bounds: {np.isfinite(table[:, 3]).sum()}, of which {np.sum(table[:, 3] < -1e-6)} pass the best known value")
    print(f"jaxeda's peak memory: {table[:, 2].max():.0f} MB")
