"""The one reader of a stored file's name and version. Each format's own module has its layout and its migrations."""

import contextlib
import json
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from jaxeda.core.storage import DAMAGE
from jaxeda.errors import InputError

Refusal = Callable[[str], InputError]  # From what is wrong with a file, such as "is damaged", to the whole message.


class Format(NamedTuple):
    """`kind` ends the sentence "It is not ..."."""

    name: str
    version: int
    kind: str

    @property
    def header(self) -> dict[str, Any]:
        return {"format": self.name, "version": self.version}

    def version_of(self, header: Any, refusal: Refusal) -> int:
        """That of a file with this header, if it is one that this release reads."""
        if not isinstance(header, dict) or header.get("format") != self.name:
            raise refusal(f"is damaged, or is not {self.kind}")
        if (version := header.get("version")) not in range(1, self.version + 1):
            is_newer = isinstance(version, int) and version > self.version
            cause = "and needs a newer jaxeda" if is_newer else f"where a number from 1 to {self.version} is expected"
            raise refusal(f"has format version {version!r}, {cause}")
        return int(version)  # type: ignore[arg-type]

    @contextlib.contextmanager
    def reading(self, refusal: Refusal) -> Iterator[None]:
        """A scope in which whatever a damaged file raises becomes a refusal."""
        try:
            yield
        except InputError:
            raise
        except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
            raise InputError(f"cannot read {error.filename}: {error.strerror}") from None
        except DAMAGE as error:
            cause = f"not JSON: {error}" if isinstance(error, json.JSONDecodeError) else error
            raise refusal(f"is damaged, or is not {self.kind} ({cause})") from None
