"""Keep stored work under the readings of the papers that it was made with.

A reading that the caller left out meant the default of its day, and the version of a stored format says which day.
"""

import dataclasses
from typing import Any, TypeVar

from jaxeda.search.parameters import DefaultReading, Parameters

P = TypeVar("P", bound=Parameters)


def defaults_of(version: int, algorithm: Parameters | type[Parameters]) -> dict[str, str]:
    """The default readings of an earlier `version`. It is empty for the present one."""
    earlier = {field.name: field.metadata.get("earlier", ()) for field in dataclasses.fields(algorithm)}
    return {name: values[version - 1] for name, values in earlier.items() if 1 <= version <= len(values)}


def as_in_version(version: int, algorithm: P) -> P:
    """What the call that made `algorithm` meant in that version."""

    def is_left_out(name: str) -> bool:
        value = getattr(algorithm, name)
        # Version 2 could not tell its own defaults from readings that were left out, and opened version 1 with either.
        return isinstance(value, DefaultReading) or (version == 1 and value == defaults_of(2, algorithm)[name])

    earlier = {name: value for name, value in defaults_of(version, algorithm).items() if is_left_out(name)}
    return dataclasses.replace(algorithm, **earlier) if earlier else algorithm


def continuing(version: int, described: dict[str, Any], algorithm: P) -> P:
    """The algorithm with which to continue work that began in `version`, and stored this description."""
    stored = completed(described, algorithm)["parameters"]
    has_the_same = all(getattr(algorithm, name) == stored[name] for name in defaults_of(1, algorithm))
    return algorithm if has_the_same else as_in_version(version, algorithm)


def completed(described: dict[str, Any], algorithm: Parameters) -> dict[str, Any]:
    """An algorithm as it was stored, with the parameters that came later.

    Version 1 has no word of a reading, since there was only one of each.
    """
    later = {
        field.name: getattr(algorithm, field.name)
        for field in dataclasses.fields(algorithm)
        if field.metadata.get("added")
    }
    return described | {"parameters": later | defaults_of(1, algorithm) | described["parameters"]}
