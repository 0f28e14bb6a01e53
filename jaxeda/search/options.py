"""What a user may ask of the hybrid. Each of its methods reads them, and `Hybrid` describes them."""

import dataclasses
from typing import Any, TypeVar

from jaxeda.search.base import Algorithm
from jaxeda.search.parameters import choice, number, size

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, kw_only=True)
class HybridOptions(Algorithm):
    patience: float = number(1.0)
    lanes: int | None = size(None, 1)
    global_search: bool = choice(True)
    local_solves: bool = choice(True)
    master_problems: bool = choice(True, added=True)

    @property
    def wants_mip_search(self) -> bool:
        return self.master_problems and self.local_solves


def options_of(hybrid: Any, kind: type[T]) -> T:
    """A method's options: those that a `TunedHybrid` has of that kind, or else the defaults."""
    return next((options for options in getattr(hybrid, "methods", ()) if isinstance(options, kind)), kind())
