"""One controller for each data folder."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from wattflock_protocols import InputError


@contextmanager
def only_controller_of(folder: Path) -> Iterator[None]:
    """The lock is on the folder itself, so no file is left behind, and it ends with the process however that ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise InputError(f"data_dir: cannot make or open {folder}: {error.strerror}") from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"a controller is already running with the data folder {folder}. Nothing was changed. "
                "To restart it, run: sudo systemctl restart wattflock-controller"
            ) from None
        yield
    finally:
        os.close(descriptor)
