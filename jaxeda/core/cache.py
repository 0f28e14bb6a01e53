"""Compiled programs on disk.

A file's name is a hash of all that went into its program: jaxeda's own source, the versions, the processor, and what
the caller says of the model. So no entry is ever stale. One that is damaged fails its checksum, and is made again.
"""

import contextlib
import functools
import hashlib
import os
import platform
import warnings
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxeda.core.storage import write_atomically
from jaxeda.errors import InputError

_SUFFIX, _CHECKSUM_BYTES = ".jaxeda", 32
_DEFAULT_MEGABYTES = 500


def _source_hash() -> str | None:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest() if sources else None


_SOURCE = _source_hash()  # Now, while the files still hold the code that is running.


def path_for(key: str, device: Any) -> Path | None:
    """None if the cache is switched off, or has no folder."""
    if _SOURCE is None or not _limit() or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    try:
        folder = os.environ.get("JAX_COMPILATION_CACHE_DIR") or Path(
            os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxeda"
        )
    except RuntimeError:  # There is no home.
        return None
    if "://" in str(folder):  # JAX's own cache may lie in a bucket.
        return None
    hardware = device.id, device.device_kind, device.client.platform_version
    versions = jax.__version__, jaxlib.__version__, np.__version__, platform.python_version()
    whole = key, _SOURCE, versions, _processor(), hardware, os.environ.get("XLA_FLAGS")
    return Path(folder, hashlib.sha256(repr(whole).encode()).hexdigest() + _SUFFIX)


def load(path: Path) -> bytes | None:
    try:
        with path.open("rb") as file:
            if not (_is_private(os.fstat(file.fileno())) and _is_private(path.parent.stat())):
                return None
            stored = file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # The entries unused for longest go first.
    contents = stored[_CHECKSUM_BYTES:]
    return contents if stored[:_CHECKSUM_BYTES] == _checksum(path, contents) else None


def store(path: Path, contents: bytes) -> None:
    """A cache that cannot be written costs only time, and so raises nothing."""
    with contextlib.suppress(OSError, InputError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(path.parent.stat()):
            write_atomically(path, _checksum(path, contents) + contents, private=True)
            _trim(path.parent)


def _is_private(status: os.stat_result) -> bool:
    """Whether only this user, or root, can write to it. Loading an entry runs its code, and unpickles it.

    Windows has no such modes, and keeps a user's home folder private by itself.
    """
    return not hasattr(os, "geteuid") or (status.st_uid in (0, os.geteuid()) and not status.st_mode & 0o022)


def _checksum(path: Path, contents: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + contents).digest()


def _trim(folder: Path) -> None:
    """The folder may hold others' files too, which stay. Another process may be trimming it as well."""
    entries = []
    for path in folder.glob(f"*{_SUFFIX}"):
        with contextlib.suppress(OSError):
            status = path.stat()
            entries.append((status.st_mtime_ns, status.st_size, path))
    room = _limit()
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            path.unlink(missing_ok=True)


def _limit() -> float:
    """In bytes."""
    text = os.environ.get("JAXEDA_CACHE_MB") or str(_DEFAULT_MEGABYTES)
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text) * 2**20
    warnings.warn(f"JAXEDA_CACHE_MB must be a number of at least 0, not {text!r}; the cache is off", stacklevel=2)
    return 0


@functools.cache
def _processor() -> str:
    """XLA compiles for the processor's own instructions. Where they cannot be read, the machine's name stands in."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        found = {line for line in lines if line.startswith(("model name", "flags", "Features", "CPU part"))}
        if found:
            return "".join(sorted(found))
    return f"{platform.machine()} {platform.node()}"
