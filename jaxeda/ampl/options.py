"""A solver's options, read as AMPL's solver library (ASL) reads them."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxeda.errors import InputError, unknown, whole_number

# A name, then = or a space, then a value. Only a quote that opens a value is one, and within it a doubled quote stands
# for itself. A backslash is a character like any other.
_OPTION = re.compile(r"""\s*([^\s=]*)\s*=?\s*(?:"((?:[^"]|"")*)"|'((?:[^']|'')*)'|(\S*))""")


def _number(text: str) -> float:
    return int(text) if text.isdecimal() else float(text)


def _switch(name: str, text: str) -> bool:
    """Pyomo writes Python's True and False as they are."""
    return text.lower() == "true" or (text.lower() != "false" and bool(whole_number(name, _number(text), 0)))


class Option(NamedTuple):
    read: Callable[[str], Any]
    meaning: str


OPTIONS = {
    "algorithm": Option(str, "hybrid (the default), a published algorithm, or a .json file from `jaxeda tune`"),
    "master_problems": Option(
        lambda text: _switch("master_problems", text),
        "1 (the default) for the MIP search and its proofs, 0 for none",
    ),
    "max_evaluations": Option(_number, "the limit for each run"),
    "outlev": Option(
        lambda text: whole_number("outlev", _number(text), 0),
        "1 (the default) for a line for each better point, 2 for the whole log, 0 for none",
    ),
    "prove": Option(
        lambda text: _switch("prove", text), "1 to run SCIP beside the search, for a proof; the default is 0"
    ),
    "runs": Option(_number, "independent runs; the best is reported"),
    "seed": Option(_number, "a whole number; the default is 0"),
    "time_limit": Option(_number, "seconds, start-up included"),
    "wantsol": Option(
        lambda text: whole_number("wantsol", _number(text), 0),
        "without -AMPL, the sum of: 1 to write the .sol file, 2 to print the values, 8 to print no message",
    ),
}


def read_options(text: str) -> dict[str, Any]:
    """Options as `key=value`, `key = value` or `key value`, with keys in either case. Later ones win."""
    options = {}
    for match in _OPTION.finditer(text):
        key, double, single, bare = match.groups()
        if not match.group().strip():
            continue
        if key.lower() not in OPTIONS:
            raise unknown("option", key, OPTIONS)
        value = double.replace('""', '"') if double else single.replace("''", "'") if single else bare
        if not value:
            raise InputError(f"the option {key} needs a value")
        try:
            options[key.lower()] = OPTIONS[key.lower()].read(value)
        except ValueError as error:
            raise (
                error
                if isinstance(error, InputError)
                else InputError(f"the option {key} must be a number, not {value!r}")
            ) from None
    return options


def read_words(words: list[str]) -> dict[str, Any]:
    """The options of a command line. Pyomo passes a value with spaces as one word, and with no quotes."""

    def protected(word: str) -> str:
        key, equals, value = word.partition("=")
        plain = equals and key.lower() == "algorithm" and not value.startswith(('"', "'")) and "=" not in value
        return '{}="{}"'.format(key, value.replace('"', '""')) if plain and value else word

    return read_options(" ".join(map(protected, words)))
