"""Attributes of other libraries' classes, replaced while a model is traced."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

_LOCK = threading.RLock()
_ABSENT = object()


@contextlib.contextmanager
def patched(changes: list[tuple[type, str, Any]]) -> Iterator[None]:
    """Each change is a class, a name and its value. Threads take turns, so that each puts back what was there."""
    with _LOCK:
        before = [(owner, name, vars(owner).get(name, _ABSENT)) for owner, name, _ in changes]
        for owner, name, value in changes:
            setattr(owner, name, value)
        try:
            yield
        finally:
            for owner, name, value in before:
                delattr(owner, name) if value is _ABSENT else setattr(owner, name, value)
