"""The emergency stop. It is also a file, so that it outlasts a restart even if the database never took it."""

import os
import time
from pathlib import Path
from typing import NamedTuple

from wattflock_controller.store.schema import to_ms


class EmergencyStop(NamedTuple):
    """Where controllers disagree, the higher serial holds. A reset outranks only the press that it answers."""

    serial: int = 0
    by: str = ""  # nobody, once it is reset

    def pressed(self, actor: str) -> "EmergencyStop":
        return EmergencyStop(max(self.serial + 1, to_ms(time.time())), self.by or actor)

    def reset(self) -> "EmergencyStop":
        return EmergencyStop(self.serial + 1) if self.by else self


def read_latch(path: Path, stored: EmergencyStop) -> EmergencyStop:
    """A latch holds whatever the database says, even one that was made by hand."""
    if not path.exists():
        return stored
    by, _, serial = path.read_text(encoding="utf-8", errors="replace").strip().partition("\n")
    return EmergencyStop(int(serial), by) if serial.isdecimal() else stored.pressed(by or "unknown")


def write_latch(path: Path, stop: EmergencyStop) -> None:
    if not stop.by:
        path.unlink(missing_ok=True)
        return
    with path.open("w", encoding="utf-8") as latch:
        print(stop.by, stop.serial, sep="\n", file=latch, flush=True)
        os.fsync(latch.fileno())
