"""A disk for each machine, which can be made full. It is a tmpfs, so that no real disk is ever filled."""

import errno
import os
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_SIZE_BYTES = 2**34  # so that it does not look nearly full. A tmpfs takes memory only for what is written
_SPARE_BYTES = 2**22  # for what others write while the disk shrinks
_BLOCK = bytes(4096)


class MountError(OSError):
    pass


@contextmanager
def own_disk(folder: Path) -> Iterator[None]:
    """Raises MountError where a tmpfs cannot be mounted, as without root."""
    folder.mkdir(mode=0o700, exist_ok=True)
    _run("mount", "-t", "tmpfs", "-o", f"size={_SIZE_BYTES},mode=700", "wattflock-faults", folder)
    try:
        yield
    finally:
        _run("umount", "--lazy", folder)


@contextmanager
def full(folder: Path) -> Iterator[None]:
    """The disk shrinks to a little more than it holds, and a file takes the rest."""
    if not os.path.ismount(folder):
        raise MountError(f"{folder} is not a disk of its own, so it is not filled")
    size_bytes = shutil.disk_usage(folder).used + _SPARE_BYTES
    filler = folder / "filler"
    _run("mount", "-o", f"remount,size={size_bytes}", folder)
    try:
        _fill(filler, size_bytes)
        yield
    finally:
        filler.unlink(missing_ok=True)
        _run("mount", "-o", f"remount,size={_SIZE_BYTES}", folder)


def _fill(path: Path, most_bytes: int) -> None:
    with path.open("wb", buffering=0) as file:
        try:
            while file.tell() <= most_bytes:
                file.write(_BLOCK)
        except OSError as error:
            if error.errno == errno.ENOSPC:
                return
            raise
    raise MountError(f"{path.parent} took more than its size")


def _run(*arguments: str | Path) -> None:
    try:
        done = subprocess.run(
            arguments, capture_output=True, encoding="utf-8", errors="replace", start_new_session=True
        )
    except FileNotFoundError:
        raise MountError(f"{arguments[0]} is not installed") from None
    if done.returncode:
        raise MountError(done.stderr.strip().partition("\n")[0])
