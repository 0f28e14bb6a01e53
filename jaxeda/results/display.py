"""A result as text for a terminal, and as HTML for a notebook."""

import abc
import html
from typing import Any, NamedTuple

import numpy as np

from jaxeda.model.variables import Floats

MOST_ROWS = 200


class Report(NamedTuple):
    headline: str
    facts: dict[str, Any]
    sections: dict[str, dict[str, Any]]

    def tables(self) -> list[tuple[str, list[tuple[str, str]]]]:
        titled = {self.headline: self.facts} | {title: rows for title, rows in self.sections.items() if rows}
        return [(title, _rows(rows)) for title, rows in titled.items()]


class Shown(abc.ABC):
    """Prints its `_report`."""

    @abc.abstractmethod
    def _report(self) -> Report: ...

    def __repr__(self) -> str:
        lines = []
        for title, rows in self._report().tables():
            width = max(len(name) for name, _ in rows)
            indent = "\n" + " " * (width + 4)
            lines += [title, *(f"  {name:<{width}}  {indent.join(text.splitlines())}" for name, text in rows)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        cell = '<td style="text-align:left;white-space:pre" class="tex2jax_ignore mathjax_ignore">{}</td>'
        parts = []
        for title, rows in self._report().tables():
            body = "".join(f"<tr>{''.join(cell.format(html.escape(text)) for text in row)}</tr>" for row in rows)
            parts.append(f"<p><strong>{html.escape(title)}</strong></p><table>{body}</table>")
        return "".join(parts)


def spread(values: Floats) -> str:
    if not len(values):
        return "no objective to report"
    return f"from {values.min():.8g} to {values.max():.8g}, median {np.median(values):.8g}"


def printable(text: str) -> str:
    """`text` with its control characters spelt out, so that a name cannot break a line or steer a terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def _rows(values: dict[str, Any]) -> list[tuple[str, str]]:
    rows = [(printable(str(name)), _text(value)) for name, value in list(values.items())[:MOST_ROWS]]
    return rows + [("...", f"and {len(values) - MOST_ROWS} more")] * (len(values) > MOST_ROWS)


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return np.array2string(value, separator=", ", threshold=MOST_ROWS, formatter={"float_kind": _text})
    return f"{value:.10g}" if isinstance(value, float) else printable(str(value))
