"""What must survive a power cut: the owner's settings, and the count of writes to the device's flash.

It is written when control is taken or given back, at a persistent write, and once an hour while any such
write is still counted. Following a signal writes nothing, which spares the SD card.
"""

import fcntl
import json
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from wattflock_protocols import InputError

from ._device import Settings

DAY_S = 86_400
_CHECKPOINT_S = 3600

# One script for each format version. A released script never changes: add another.
_MIGRATIONS = [
    """
    CREATE TABLE saved (device TEXT NOT NULL, settings TEXT NOT NULL);
    CREATE TABLE writes (setting TEXT NOT NULL, uptime_s REAL NOT NULL);
    CREATE TABLE uptime (seconds REAL NOT NULL);
    INSERT INTO uptime VALUES (0);
    """
]


class JournalError(Exception):
    """The journal cannot be written, so nothing that depends on it may be done."""


class Journal:
    """A day is counted in the agent's own running time, because a Pi's wall clock can jump either way."""

    def __init__(self, path: Path | None, now: float) -> None:
        """With no path it lives in memory, which is only good for a simulated device."""
        self._path = path
        self._lock = None
        try:
            if path:
                path.parent.mkdir(parents=True, exist_ok=True)
                self._lock = path.with_name(f"{path.name}.lock").open("w")
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._db = sqlite3.connect(path or ":memory:")
            self._db.execute("PRAGMA synchronous = EXTRA")
            self._migrate()
            (self._checkpoint_s,) = self._db.execute("SELECT seconds FROM uptime").fetchone()
            self._writes: list[tuple[str, float]] = self._db.execute("SELECT * FROM writes").fetchall()
            device, saved = self._db.execute("SELECT * FROM saved").fetchone() or (None, None)
        except BlockingIOError:
            raise InputError(f"another agent is using the journal {path}. Stop it first") from None
        except OSError as error:
            raise InputError(f"cannot open the journal {path}: {error.strerror}") from None
        except sqlite3.Error as error:
            raise InputError(
                f"cannot read the journal {path}: {error}. Check the device's settings by hand, then move the file away"
            ) from None
        self.device: str | None = device
        self.saved: Settings | None = saved and {k: tuple(v) for k, v in json.loads(saved).items()}
        self._uptime_offset_s: float = self._checkpoint_s - now

    def save(self, device: str, settings: Settings) -> None:
        with self._transaction():
            self._db.execute("DELETE FROM saved")
            self._db.execute("INSERT INTO saved VALUES (?, ?)", (device, json.dumps(dict(settings))))
        self.device, self.saved = device, dict(settings)

    def forget_saved(self) -> None:
        with self._transaction():
            self._db.execute("DELETE FROM saved")
        self.device = self.saved = None

    def count_writes(self, settings: Iterable[str], now: float) -> None:
        """Counted in memory even if the disk then fails."""
        uptime_s = now + self._uptime_offset_s
        added = [(setting, uptime_s) for setting in settings]
        self._writes = [write for write in self._writes if write[1] > uptime_s - DAY_S] + added
        self._checkpoint_s = uptime_s
        with self._transaction():
            self._db.execute("DELETE FROM writes WHERE uptime_s <= ?", (uptime_s - DAY_S,))
            self._db.executemany("INSERT INTO writes VALUES (?, ?)", added)
            self._db.execute("UPDATE uptime SET seconds = ?", (uptime_s,))

    def tick(self, now: float) -> None:
        """Lets old writes age out even if the agent never runs for a whole day."""
        if self._writes and now + self._uptime_offset_s >= self._checkpoint_s + _CHECKPOINT_S:
            self.count_writes((), now)

    def free_at(self, setting: str, allowed: int) -> float:
        """From when on the setting has had at most `allowed` writes in the last day."""
        times = sorted((uptime_s for name, uptime_s in self._writes if name == setting), reverse=True)
        return times[allowed] + DAY_S - self._uptime_offset_s if allowed < len(times) else -float("inf")

    def close(self) -> None:
        self._db.close()
        if self._lock:
            self._lock.close()

    def _migrate(self) -> None:
        (version,) = self._db.execute("PRAGMA user_version").fetchone()
        if version > len(_MIGRATIONS):
            raise InputError(f"the journal {self._path} is from a newer wattflock. Upgrade the agent")
        for number, script in enumerate(_MIGRATIONS[version:], version + 1):
            self._db.executescript(f"BEGIN; {script} PRAGMA user_version = {number}; COMMIT;")

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        try:
            with self._db:
                yield
        except sqlite3.Error as error:
            raise JournalError(f"cannot write the journal {self._path}: {error}") from None
