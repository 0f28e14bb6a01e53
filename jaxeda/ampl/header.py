"""The ten lines that open every .nl file (Gay, "Writing .nl Files")."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jaxeda.ampl.errors import MOST_CONSTRAINTS, MOST_VARIABLES, NlError
from jaxeda.ampl.source import Binary, Source, Text

_LEAST_COUNTS = (3, 2, 2, 2, 2, 2, 2, 2, 5)  # On lines 2 to 10. Old writers leave the later ones out.


@dataclass(frozen=True)
class Header:
    options: list[str]  # The words of line 1, which a .sol file repeats.
    variables: int
    constraints: int
    objectives: int
    defined_variables: int
    jacobian_entries: int
    gradient_entries: int
    integer: NDArray[np.bool_]
    binary: NDArray[np.bool_]
    unsupported: list[str]


def read_header(path: Path, data: bytes) -> tuple[Header, Source]:
    """The header, and the source positioned after it."""
    text = Text(path, data)
    if not data.strip():
        raise text.error("the file is empty")
    kind = text.key()
    if kind not in "gb":
        raise text.error("this is not an .nl file, which starts with g or b; if it is in UTF-16, save it as UTF-8")
    options = text.rest()
    sizes, nonlinear, _, in_nonlinear, extras, discrete, entries, _, defined = [
        _counts(text, least) for least in _LEAST_COUNTS
    ]
    n, m, objectives = sizes[:3]
    for what, count, limit in (("variables", n, MOST_VARIABLES), ("constraints", m, MOST_CONSTRAINTS)):
        if count > limit:
            raise NlError(f"{path}, line 2: {count:,} {what} are past the limit of {limit:,}")
    # Each of these takes at least a byte.
    if n + m + objectives + sum(entries[:2]) + sum(defined) > len(data) - text.offset:
        raise text.error("the header promises more than the file holds; it is cut off or damaged")
    found = {
        "several objectives": objectives > 1,
        "logical constraints": sizes[5],
        "complementarity constraints": nonlinear[2] + nonlinear[3],
        "imported functions": extras[1],
    }
    unsupported = [what for what, present in found.items() if present]
    if not n and not unsupported:
        raise NlError(f"{path}, line 2: the model has no variables")
    kinds = _kinds(path, n, in_nonlinear, discrete)
    header = Header(options, n, m, objectives, sum(defined), entries[0], entries[1], *kinds, unsupported)
    return header, text if kind == "g" else Binary(path, data, text.offset, ">" if extras[2] == 2 else "<")


def _counts(text: Text, least: int) -> list[int]:
    text.record()
    counts = [text.as_integer(word) for word in text.rest()]
    if len(counts) < least or min(counts) < 0:
        raise text.error(f"this line of the header needs {least} or more counts, none negative")
    return counts + [0] * 6


def _kinds(
    path: Path, n: int, nonlinear: list[int], discrete: list[int]
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which variables are integer, and which binary. Only their place in the order says so.

    First come those that are nonlinear in both constraints and objectives, then in constraints alone, then in
    objectives alone, each group with its integers last. The linear ones end with the binaries and then the integers.
    """
    in_constraints, in_objectives, in_both = nonlinear[:3]
    binaries, integers = discrete[:2]
    ends = [in_both, in_constraints, max(in_constraints, in_objectives), n]
    integer, binary, start = np.zeros(n, bool), np.zeros(n, bool), 0
    for end, count in zip(ends, [*discrete[2:5], binaries + integers], strict=True):
        if not start <= end - count <= end <= n:
            raise NlError(f"{path}, line 7: the counts of discrete and nonlinear variables do not fit together")
        integer[end - count : end], start = True, end
    binary[n - integers - binaries : n - integers] = True
    return integer, binary
