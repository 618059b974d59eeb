"""Wall clocks that jump."""

import mmap
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_OFFSET = struct.Struct("d")
true_time = time.time


def set_offset(folder: Path, offset_s: float) -> None:
    """For whichever process reads the clock of that folder."""
    (path := folder / "clock").touch()
    with path.open("r+b") as file:  # in place, because it is mapped
        file.write(_OFFSET.pack(offset_s))


@contextmanager
def clock_of(folder: Path) -> Iterator[None]:
    """Makes `time.time` add that folder's offset."""
    with (folder / "clock").open("rb") as file:
        offset = mmap.mmap(file.fileno(), _OFFSET.size, access=mmap.ACCESS_READ)  # left open for threads that read it
    time.time = lambda: true_time() + float(_OFFSET.unpack(offset)[0])
    try:
        yield
    finally:
        time.time = true_time
