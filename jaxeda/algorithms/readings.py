"""Keep stored work under the readings of the papers that it was made with.

Version 1 of each stored format has no word of a reading, since there was only one of each.
"""

import dataclasses
from typing import Any, TypeVar

from jaxeda.algorithms.parameters import Parameters

P = TypeVar("P", bound=Parameters)


def of_version_1(algorithm: Parameters | type[Parameters]) -> dict[str, Any]:
    return {field.name: field.metadata["first"] for field in dataclasses.fields(algorithm) if "first" in field.metadata}


def as_in_version_1(algorithm: P) -> P:
    """`algorithm` with each reading that is at its default put back to that of version 1."""
    defaults = {field.name: field.default for field in dataclasses.fields(algorithm)}
    earlier = {name: old for name, old in of_version_1(algorithm).items() if getattr(algorithm, name) == defaults[name]}
    return dataclasses.replace(algorithm, **earlier) if earlier else algorithm


def completed(described: dict[str, Any], algorithm: Parameters) -> dict[str, Any]:
    """An algorithm as it was stored, with the parameters that came later: readings as in version 1, and switches."""
    later = {
        field.name: getattr(algorithm, field.name)
        for field in dataclasses.fields(algorithm)
        if field.metadata.get("added")
    }
    return described | {"parameters": later | of_version_1(algorithm) | described["parameters"]}
