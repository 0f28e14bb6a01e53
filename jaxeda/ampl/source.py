"""The two encodings of an .nl file behind one interface: keys, whole numbers, reals and names, in order."""

import codecs
import io
import itertools
import math
import re
import struct
from pathlib import Path

from jaxeda.ampl.errors import MOST_BYTES, NlError

_INTEGER = re.compile(r"[+-]?[0-9]{1,18}")


def with_suffix(path: Path, suffix: str) -> Path:
    """The file of that suffix, in whichever case it is written. If there is none, it has the suffix as given."""
    spellings = map("".join, itertools.product(*((letter, letter.upper()) for letter in suffix)))
    return next((found for found in map(path.with_suffix, spellings) if found.is_file()), path.with_suffix(suffix))


def contents(path: Path) -> bytes:
    """A file's bytes, without a byte-order mark."""
    try:
        with path.open("rb") as file:
            data = b"" if path.stat().st_size > MOST_BYTES else file.read(MOST_BYTES + 1)
        if max(len(data), path.stat().st_size) > MOST_BYTES:
            raise NlError(f"{path} is larger than the limit of {MOST_BYTES >> 20} MiB")
    except OSError as error:
        raise NlError(f"cannot read {path}: {error.strerror}") from None
    return data.removeprefix(codecs.BOM_UTF8)


class Text:
    """A text file, or the header of a binary one. Each record is a line, and `#` starts a comment."""

    def __init__(self, path: Path, data: bytes) -> None:
        self.path, self.line, self.offset, self._data = path, 0, 0, data
        self._lines = io.TextIOWrapper(io.BytesIO(data), "latin-1", newline="")
        self._words: list[str] = []

    def error(self, cause: str) -> NlError:
        return NlError(f"{self.path}, line {max(self.line, 1)}: {cause}")

    def at_end(self) -> bool:
        """Whether only blank lines are left. Call it between records."""
        while not self._words:
            line = self._lines.readline()
            if not line:
                return True
            self.line, self.offset = self.line + 1, self.offset + len(line)
            self._words = line.partition("#")[0].split(None, 32)[::-1]
            if not line[-1].isspace() and "#" not in line:
                raise self.error("the file ends within this line, so it may be cut off; if it is whole, end the line")
        return False

    def record(self) -> None:
        """Move to the next record."""
        if self._words:
            raise self.error(f"unexpected {self._words[-1][:20]!r}")
        if self.at_end():
            raise self.error("the file ends here, cut off in the middle of the model")

    def tokens(self) -> int:
        """How many operators, variables and numbers the expressions have. Each opens a line."""
        return sum(self._data.count(end + key) for end in (b"\n", b"\r") for key in (b"o", b"v", b"n"))

    def rest(self) -> list[str]:
        """The words left in this record."""
        words, self._words = self._words[::-1], []
        return words

    def key(self) -> str:
        """The character that opens the next record."""
        self.record()
        return self._opening()

    def segment(self) -> str | None:
        """The key of the next segment, or None at the end of the file."""
        self.rest()
        return None if self.at_end() else self._opening()

    def _opening(self) -> str:
        word = self._words.pop()
        if word[1:]:
            self._words.append(word[1:])
        return word[0]

    def name(self) -> str:
        if not self._words:
            raise self.error("the line ends too soon")
        return self._words.pop()

    def integer(self, size: int = 4) -> int:
        return self.as_integer(self.name())

    def as_integer(self, word: str) -> int:
        if not _INTEGER.fullmatch(word):
            raise self.error(f"expected a whole number, not {word[:20]!r}")
        return int(word)

    def number(self, is_real: bool) -> float:
        """Pyomo writes reals into a suffix that it declares to be whole."""
        return self.real()

    def real(self) -> float:
        word = self.name()
        try:
            value = float(word.replace("_", "?"))
        except ValueError:
            value = math.nan
        if math.isnan(value):
            raise self.error(f"expected a number, not {word[:20]!r}")
        return value


class Binary:
    """What follows the header of a binary file. `order` is "<" or ">"."""

    def __init__(self, path: Path, data: bytes, offset: int, order: str) -> None:
        self.path, self._data, self._offset, self._order = path, data, offset, order

    def error(self, cause: str) -> NlError:
        return NlError(f"{self.path}, byte {self._offset} (binary after line 10): {cause}")

    def _take(self, size: int) -> bytes:
        if not 0 <= size <= len(self._data) - self._offset:
            raise self.error("the file ends too soon, cut off in the middle of the model")
        self._offset += size
        return self._data[self._offset - size : self._offset]

    def record(self) -> None:
        """Binary records have no separator."""

    def tokens(self) -> int:
        """As for a text file. The pattern matches an operator, a variable or a number whole, and skips the rest."""
        small = rb"..\0\0" if self._order == "<" else rb"\0\0.."
        return sum(1 for _ in re.compile(rb"[ov]" + small + rb"|n.{8}", re.DOTALL).finditer(self._data, self._offset))

    def key(self) -> str:
        return self._take(1).decode("latin-1")

    def segment(self) -> str | None:
        return self.key() if self._data[self._offset : self._offset + 64].strip() else None

    def name(self) -> str:
        return self._take(self.integer()).decode("latin-1")

    def integer(self, size: int = 4) -> int:
        return int(struct.unpack(self._order + {2: "h", 4: "i"}[size], self._take(size))[0])

    def number(self, is_real: bool) -> float:
        return self.real() if is_real else self.integer()

    def real(self) -> float:
        (value,) = struct.unpack(self._order + "d", self._take(8))
        if math.isnan(value):
            raise self.error("a number is NaN")
        return float(value)


Source = Text | Binary


def bounded(source: Source, what: str, count: int) -> int:
    """The next whole number, which must be from 0 to `count` - 1."""
    value = source.integer()
    if not 0 <= value < count:
        raise source.error(f"{what} {value} is out of range" + (f", 0 to {count - 1}" if count else ""))
    return value
