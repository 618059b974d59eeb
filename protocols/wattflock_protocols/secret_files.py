"""Files that hold a secret."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from .errors import InputError
from .service_user import give_to_folder_owner, make_folder


@contextmanager
def private_file(path: Path) -> Iterator[IO[bytes]]:
    """A 0600 file that takes its name only once it is whole and on the disk. Root gives it to its folder's owner."""
    descriptor, partial = tempfile.mkstemp(prefix=f".{path.name}.", suffix=".partial", dir=path.parent)
    try:
        with os.fdopen(descriptor, "wb") as file:
            give_to_folder_owner(descriptor, path)
            yield file
            file.flush()
            os.fsync(descriptor)
        Path(partial).replace(path)
    finally:
        Path(partial).unlink(missing_ok=True)
    _sync(path.parent)


def write_private(path: Path, content: bytes) -> None:
    """All or nothing, even in a power cut. Under sudo, the file goes to the owner of its folder."""
    try:
        make_folder(path.parent)
        with private_file(path) as file:
            file.write(content)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def read_private(path: Path) -> bytes:
    try:
        if path.stat().st_mode & 0o007:
            raise InputError(f"{path} holds a key, and every user of this machine can get at it. Run: chmod 600 {path}")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
