"""Names from the .col and .row files that may lie beside an .nl file."""

from pathlib import Path

from jaxeda.ampl.errors import NlError
from jaxeda.ampl.source import contents, with_suffix


def read_names(path: Path, count: int, prefix: str, most: int) -> list[str]:
    """`count` names from `path`, which may hold up to `most`; with no such file, `prefix` and a number from 0."""
    if not (path := with_suffix(path, path.suffix)).is_file():
        return [f"{prefix}{i}" for i in range(count)]
    try:
        text = contents(path).decode()
    except UnicodeDecodeError as error:
        raise NlError(f"{path} is not UTF-8 text ({error.reason} at byte {error.start}); save it as that") from None
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    names = [name for line in lines if (name := line.strip())]
    if not count <= len(names) <= most:
        raise NlError(f"{path} has {len(names)} names where the model has {count}; write it again or remove it")
    seen = set()
    for line, name in enumerate(names[:count], 1):
        if name in seen:
            raise NlError(f"{path}, line {line}: the name {name!r} appears twice")
        seen.add(name)
    return names[:count]
