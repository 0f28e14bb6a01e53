"""Read the segments of an .nl file, in any order, and check that none is missing."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxeda.ampl.errors import MOST_TERMS, MOST_TOKENS, NlError
from jaxeda.ampl.expressions import read_expression, variable
from jaxeda.ampl.header import Header, read_header
from jaxeda.ampl.source import bounded, contents
from jaxeda.model.variables import Floats
from jaxeda.symbolic.graph import FIRST_VARIABLE, Graph, Sum


@dataclass(frozen=True)
class NlFile:
    """A model as its file has it. `bounds` and `ranges` have a (lower, upper) row for each variable and constraint."""

    header: Header
    graph: Graph
    objective: Sum
    maximize: bool
    bodies: list[Sum]
    bounds: Floats
    ranges: Floats
    start: Floats  # NaN where the file gives no value.
    sets: dict[int, list[int]]  # The variables of each special ordered set, in order. Below 0 it is of type 2.
    fingerprint: str


def read_file(path: Path, deadline: float = math.inf) -> NlFile:
    return _Reader(path, deadline).read()


class _Reader:
    def __init__(self, path: Path, deadline: float) -> None:
        data = contents(path)
        self.header, self.source = read_header(path, data)
        self.fingerprint = hashlib.sha256(data).hexdigest()
        if (tokens := self.source.tokens()) > MOST_TOKENS:
            raise NlError(f"{path}: {tokens:,} operators, variables and numbers are past the limit of {MOST_TOKENS:,}")
        n, m = self.header.variables, self.header.constraints
        self.graph, self.maximize = Graph(n, MOST_TERMS, deadline), False
        self.bounds, self.ranges, self.start = np.zeros((n, 2)), np.zeros((m, 2)), np.full(n, np.nan)
        self.all_variables = n + self.header.defined_variables
        self.placeholders: dict[int, int] = {}
        self.parts: dict[str, Sum] = {}  # By segment, such as "C3" or "J3".
        self.entries = {"J": 0, "G": 0}
        # AMPL's own "sos" and "sosref" are only hints, beside binaries that it has added.
        self.suffixes = {"sosno": np.zeros(n), "ref": np.zeros(n)}

    def read(self) -> NlFile:
        segments: dict[str, Callable[[str], None]] = {
            **dict.fromkeys("CO", self._nonlinear_part),
            **dict.fromkeys("JG", self._linear_part),
            **dict.fromkeys("br", self._limits),
            **dict.fromkeys("xd", self._starting_values),
            "V": self._defined_variable,
            "k": self._column_counts,
            "S": self._suffix,
        }
        if self.header.unsupported:
            raise self._refusal(" and ".join(self.header.unsupported))
        while (key := self.source.segment()) is not None:
            if key in "FL":
                raise self._refusal("imported functions" if key == "F" else "logical constraints")
            if key not in segments:
                raise self.source.error(f"expected the start of a segment, not {key!r}")
            segments[key](key)
        self._check_whole()
        pairs = [("O0", "G0"), *((f"C{i}", f"J{i}") for i in range(self.header.constraints))]
        rows = [self.graph.add(*(self.parts.get(name, {}) for name in pair)) for pair in pairs]
        graph, (objective, *bodies) = self._with_definitions(rows)
        numbers = self.bounds, self.ranges, self.start
        return NlFile(self.header, graph, objective, self.maximize, bodies, *numbers, self._sets(), self.fingerprint)

    def _sets(self) -> dict[int, list[int]]:
        sets: dict[int, list[int]] = {}
        for j in np.argsort(self.suffixes["ref"], kind="stable").tolist():
            if number := self.suffixes["sosno"][j]:
                sets.setdefault(int(number), []).append(j)
        return dict(sorted(sets.items()))

    def _refusal(self, what: str) -> NlError:
        return NlError(f"{self.source.path}: jaxeda does not solve models with {what}")

    def _claim(self, name: str) -> str:
        if name in self.parts:
            raise self.source.error(f"segment {name} appears twice")
        self.parts[name] = {}
        return name

    def _row(self, key: str) -> str:
        what, count = ("constraint", self.header.constraints) if key in "CJ" else ("objective", self.header.objectives)
        return self._claim(f"{key}{bounded(self.source, what, count)}")

    def _expression(self) -> Sum:
        return read_expression(self.source, self.graph, self.placeholders, self.all_variables)

    def _terms(self, count: int, variables: int) -> Sum:
        terms = []
        for _ in range(count):
            self.source.record()
            term = variable(self.source, self.graph, self.placeholders, variables)
            terms.append((self.source.real(), term))
        return self.graph.combine(terms)

    def _nonlinear_part(self, key: str) -> None:
        name = self._row(key)
        if key == "O":
            self.maximize = bool(bounded(self.source, "objective sense", 2))
        self.parts[name] = self._expression()

    def _linear_part(self, key: str) -> None:
        name, count = self._row(key), bounded(self.source, "count", self.header.variables + 1)
        self.entries[key] += count
        self.parts[name] = self._terms(count, self.header.variables)

    def _defined_variable(self, key: str) -> None:
        number = bounded(self.source, "defined variable", self.all_variables)
        if number < self.header.variables:
            raise self.source.error(f"V{number} is not a defined variable")
        name, count = self._claim(f"V{number}"), bounded(self.source, "count", self.all_variables + 1)
        self.source.integer()  # Where it is used.
        self.parts[name] = self.graph.add(self._terms(count, self.all_variables), self._expression())

    def _limits(self, key: str) -> None:
        self._claim(key)
        for row in self.bounds if key == "b" else self.ranges:
            kind = self.source.key()
            if kind == "5" and key == "r":
                raise self._refusal("complementarity constraints")
            if kind not in "01234":
                raise self.source.error(f"expected a kind of bound from 0 to 4, not {kind!r}")
            row[0] = self.source.real() if kind in "024" else -math.inf
            row[1] = self.source.real() if kind in "01" else row[0] if kind == "4" else math.inf
            if row[0] == math.inf or row[1] == -math.inf:
                raise self.source.error("no finite value lies within these bounds")

    def _starting_values(self, key: str) -> None:
        values = self.start if key == "x" else np.zeros(self.header.constraints)  # Dual values are of no use here.
        for _ in range(bounded(self.source, "count", len(values) + 1)):
            self.source.record()
            index = bounded(self.source, "index", len(values))
            values[index] = self.source.real()

    def _column_counts(self, key: str) -> None:
        for _ in range(bounded(self.source, "count", self.header.variables)):
            self.source.record()
            self.source.integer()

    def _suffix(self, key: str) -> None:
        kind, count, name = self.source.integer(), self.source.integer(), self.source.name()
        kept = name in self.suffixes and not kind & 3  # Those bits are 0 for a suffix on variables.
        for _ in range(count):
            self.source.record()
            index = bounded(self.source, "variable", self.header.variables) if kept else self.source.integer()
            value = self.source.number(is_real=bool(kind & 4))
            if kept and name == "sosno" and not float(value).is_integer():
                raise self.source.error(f"the number of an SOS set must be whole, not {value}")
            if kept:
                self.suffixes[name][index] = value

    def _check_whole(self) -> None:
        header = self.header
        wanted = ["b", *["r"] * bool(header.constraints), *["O0"] * header.objectives]
        wanted += [f"C{i}" for i in range(header.constraints)] + [f"V{number}" for number in self.placeholders]
        missing = [f"segment {name}" for name in wanted if name not in self.parts]
        for key, promised in {"J": header.jacobian_entries, "G": header.gradient_entries}.items():
            if self.entries[key] < promised:
                missing.append(f"{promised - self.entries[key]} of its {key} entries")
        if missing:
            raise self.source.error(f"the file ends here without {missing[0]}; it is cut off or damaged")

    def _with_definitions(self, rows: list[Sum]) -> tuple[Graph, list[Sum]]:
        """The rows in a new graph, with each placeholder replaced by its definition."""
        if not self.placeholders:
            return self.graph, rows
        old, new = self.graph, Graph(self.graph.variables, MOST_TERMS, self.graph.deadline)
        definitions = {node: self.parts[f"V{number}"] for number, node in self.placeholders.items()}
        copies = {number: {number: 1.0} for number in range(FIRST_VARIABLE + old.variables)}

        def copied(expression: Sum) -> Sum:
            return new.combine((weight, copies[number]) for number, weight in expression.items())

        pending, entered = [number for row in rows for number in row], set()
        while pending:
            number = pending.pop()
            if number in copies:
                continue
            kind, *parts = old.nodes[number]
            if needed := [part for part in definitions.get(number, old.operands(number)) if part not in copies]:
                if number in entered:
                    raise self.source.error("a defined variable is defined by itself")
                entered.add(number)
                pending += [number, *needed]
            elif kind in ("input", "sum"):
                copies[number] = new.expression(new.node(copied(definitions.get(number, dict(parts)))))
            else:
                operands = [copies[part] for part in parts]
                copies[number] = new.multiply(*operands) if kind == "multiply" else new.apply(kind, *operands)
        return new, [copied(row) for row in rows]
