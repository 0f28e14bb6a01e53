"""Write files so that a crash leaves either the old contents or the new."""

import contextlib
import hashlib
import io
import os
import shutil
import tempfile
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from tokenize import TokenError
from typing import Any

from jaxeda.errors import InputError

# What reading a damaged archive or JSON file, and then looking into it, can raise.
DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    LookupError,
    TypeError,
    RuntimeError,
    AttributeError,
    SyntaxError,
    TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


def write_atomically(path: Path, contents: bytes | str, private: bool = False) -> None:
    """It writes through a symbolic link, and an existing file keeps its permissions unless it is to be `private`."""
    data, partial = contents.encode() if isinstance(contents, str) else contents, None
    try:
        target = Path(os.path.realpath(path))
        if target.exists() and not target.is_file():  # A pipe or a device must not be replaced.
            target.write_bytes(data)
            return
        with (partial := target.with_name(f".{uuid.uuid4().hex}.partial")).open("wb") as file:
            if private:
                partial.chmod(0o600)
            elif target.exists():
                shutil.copymode(target, partial)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        if partial is not None:
            with contextlib.suppress(OSError):
                partial.unlink()


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    import numpy as np  # The command line imports this module before it needs NumPy.

    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    write_atomically(path, buffer.getvalue())


def read_arrays(path: Path) -> dict[str, Any]:
    """The arrays of an .npz file, after a test of its checksums. It never unpickles."""
    import numpy as np

    with zipfile.ZipFile(path) as archive:
        files = {name.removesuffix(".npy"): io.BytesIO(archive.read(name)) for name in archive.namelist()}
    return {name: np.lib.format.read_array(file, allow_pickle=False) for name, file in files.items()}


@contextlib.contextmanager
def locked(path: Path, user: str) -> Iterator[None]:
    """A scope in which no other thread or process has `path`. The system frees the lock of a process that is killed."""
    import filelock

    require_writable_file(path)
    target = Path(os.path.realpath(path))
    beside = target.with_name(f".{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]}.lock")
    try:
        (lock := filelock.FileLock(beside)).acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"{user} is in use by another solve; wait for that to end, or give another path") from None
    except OSError as error:
        raise InputError(f"cannot lock {user}: {error.strerror}") from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # Whoever has it open just now sees that, and makes another.
            beside.unlink()
        lock.release()


def require_writable(folder: Path) -> None:
    """Make `folder` if need be, and fail now rather than after long work if it takes no files."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot write to the folder {folder}: {cause}") from None


def require_writable_file(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"cannot write the file {path}: it is a folder")
    require_writable(Path(os.path.realpath(path)).parent if path.is_symlink() else path.parent)
