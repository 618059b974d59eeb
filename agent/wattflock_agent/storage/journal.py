"""What must survive a power cut: the owner's settings, the count of writes to flash, and unconfirmed energy.

It is written when control is taken or given back, at a persistent write, at the end of a metering interval, and
about once a minute while energy flows. A setpoint adds nothing to that, which spares the SD card.
"""

import fcntl
import json
import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from itertools import chain, groupby, islice
from operator import itemgetter
from pathlib import Path
from typing import Any

from wattflock_agent.devices.driver import Settings, Words
from wattflock_protocols import Ack, InputError, Interval, Metered
from wattflock_protocols.service_user import make_file, make_folder

_DAY_S = 86_400
_CHECKPOINT_S = 3600
_INTERVALS_A_MESSAGE = 24  # with every field filled, more might not fit

# One script for each format version. A released script never changes: add another.
_MIGRATIONS = [
    """
    CREATE TABLE saved (device TEXT NOT NULL, settings TEXT NOT NULL);
    CREATE TABLE written (setting TEXT NOT NULL, words TEXT NOT NULL, UNIQUE (setting, words));
    CREATE TABLE writes (setting TEXT NOT NULL, uptime_s REAL NOT NULL);
    CREATE TABLE uptime (seconds REAL NOT NULL);
    INSERT INTO uptime VALUES (0);
    CREATE TABLE intervals (series TEXT NOT NULL, counter INTEGER NOT NULL, interval TEXT NOT NULL);
    """,
    """
    CREATE TABLE learnt (device TEXT PRIMARY KEY, facts TEXT NOT NULL);
    CREATE TABLE last_seen (setting TEXT PRIMARY KEY, words TEXT NOT NULL);
    CREATE TABLE unread (setting TEXT PRIMARY KEY);
    """,
    """
    CREATE TABLE open_interval (series TEXT NOT NULL, counter INTEGER NOT NULL, interval TEXT NOT NULL);
    """,
]


class JournalError(Exception):
    """The journal cannot be written, so nothing that depends on it may be done."""


class Journal:
    """A day is counted in the agent's own running time, because a Pi's wall clock can jump either way."""

    def __init__(self, path: Path | None, now: float) -> None:
        """With no path it lives in memory, which is only good for a simulated device."""
        self._path = path
        self.is_durable = path is not None
        self._lock: int | None = None
        self._unwritten: list[tuple[str, int, str]] = []
        self._confirmed: dict[str, int] = {}
        try:
            if path:
                make_folder(path.parent)
                make_file(lock_file(path))
                # For reading, so that settings can still be given back from an SD card that has gone read-only.
                self._lock = os.open(lock_file(path), os.O_RDONLY)
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                make_file(path)
            self._db = sqlite3.connect(path or ":memory:")
            self._db.execute("PRAGMA synchronous = EXTRA")
            self._migrate()
            (self._checkpoint_s,) = self._db.execute("SELECT seconds FROM uptime").fetchone()
            self._writes: list[tuple[str, float]] = self._db.execute("SELECT * FROM writes").fetchall()
            device, saved = self._db.execute("SELECT * FROM saved").fetchone() or (None, None)
            self.device: str | None = device
            self.saved: Settings | None = saved and {name: tuple(words) for name, words in json.loads(saved).items()}
            # What each setting held when it was last read. Format 1 knows only the owner's values.
            self.last_seen: dict[str, Words] = dict(self.saved or {})
            for name, words in self._db.execute("SELECT * FROM last_seen"):
                self.last_seen[name] = tuple(json.loads(words))
            # The persistent settings that were written after that.
            self.unread: set[str] = {name for (name,) in self._db.execute("SELECT * FROM unread")}
            # The values that we have sent to a persistent setting, and have not seen it take.
            self.written: set[tuple[str, Words]] = {
                (name, tuple(json.loads(words))) for name, words in self._db.execute("SELECT * FROM written")
            }
            self._learnt: dict[str, dict[str, Any]] = {
                device: json.loads(facts) for device, facts in self._db.execute("SELECT * FROM learnt")
            }
            # What a killed agent had saved of its last interval. That interval ends there, and is sent like any other.
            self._unwritten += self._db.execute("SELECT * FROM open_interval")
        except BlockingIOError:
            raise InputError(f"another agent is using the journal {path}. Stop it first") from None
        except OSError as error:
            cure = ". `sudo wattflock doctor` gives the cure" if isinstance(error, PermissionError) else ""
            raise InputError(f"cannot open the journal {path}: {error.strerror}{cure}") from None
        except (sqlite3.Error, json.JSONDecodeError, TypeError, AttributeError) as error:
            raise InputError(
                f"cannot read the journal {path}: {error}. Check the device's settings by hand, then move the file away"
            ) from None
        self._uptime_offset_s: float = self._checkpoint_s - now

    def save(self, device: str, settings: Settings) -> None:
        with self._transaction():
            self._clear_settings()
            self._db.execute("INSERT INTO saved VALUES (?, ?)", (device, json.dumps(dict(settings))))
        self.device, self.saved, self.written = device, dict(settings), set()
        self.last_seen = dict(settings)
        self.unread = set()

    def saw(self, persistent: Settings, owners: Settings) -> None:
        """Records a read of the persistent settings, and the owner's values with any edits that the read showed.

        It is kept in memory even if the disk then fails.
        """
        unmoved = {name for name, words in persistent.items() if words == self.last_seen.get(name)}
        self.written = {(name, words) for name, words in self.written if name in unmoved}  # these may yet land
        self.saved = dict(owners)
        self.last_seen.update(persistent)
        self.unread = set()
        with self._transaction():
            self._clear_settings()
            self._db.execute("INSERT INTO saved VALUES (?, ?)", (self.device, json.dumps(self.saved)))
            self._db.executemany("INSERT INTO last_seen VALUES (?, ?)", _rows(persistent.items()))
            self._db.executemany("INSERT INTO written VALUES (?, ?)", _rows(self.written))

    def forget_saved(self) -> None:
        """Forgotten in memory even if the disk then fails, or they would be given back again and again."""
        self.device = self.saved = None
        self.unread = set()
        with self._transaction():
            self._clear_settings()

    def count_writes(self, values: Settings, now: float) -> None:
        """Counted in memory even if the disk then fails."""
        uptime_s = now + self._uptime_offset_s
        added = [(setting, uptime_s) for setting in values]
        self._writes = [write for write in self._writes if write[1] > uptime_s - _DAY_S] + added
        self._checkpoint_s = uptime_s
        self.written = {(name, words) for name, words in self.written if name not in values} | values.items()
        self.unread |= values.keys()
        with self._transaction():
            self._db.execute("DELETE FROM writes WHERE uptime_s <= ?", (uptime_s - _DAY_S,))
            self._db.executemany("INSERT INTO writes VALUES (?, ?)", added)
            self._db.executemany("DELETE FROM written WHERE setting = ?", [(name,) for name in values])
            self._db.executemany("INSERT INTO written VALUES (?, ?)", _rows(values.items()))
            self._db.executemany("INSERT OR IGNORE INTO unread VALUES (?)", [(name,) for name in values])
            self._db.execute("UPDATE uptime SET seconds = ?", (uptime_s,))

    def uncount_writes(self, values: Settings) -> None:
        """Takes back the last `count_writes`, of a write that the device refused."""
        refused = self._writes[-len(values) :]
        del self._writes[-len(values) :]
        self.written -= values.items()
        with self._transaction():
            self._db.executemany(
                "DELETE FROM writes WHERE rowid = (SELECT max(rowid) FROM writes WHERE setting = ? AND uptime_s = ?)",
                refused,
            )
            self._db.executemany("DELETE FROM written WHERE setting = ?", [(name,) for name in values])

    def tick(self, now: float) -> None:
        """Lets old writes age out even if the agent never runs for a whole day."""
        if self._writes and now + self._uptime_offset_s >= self._checkpoint_s + _CHECKPOINT_S:
            self.count_writes({}, now)

    def writes_in_last_day(self, setting: str, now: float) -> int:
        since_s = now + self._uptime_offset_s - _DAY_S
        return sum(name == setting and uptime_s > since_s for name, uptime_s in self._writes)

    def free_at(self, setting: str, allowed: int) -> float:
        """From when on the setting has had at most `allowed` writes in the last day."""
        times = sorted((uptime_s for name, uptime_s in self._writes if name == setting), reverse=True)
        return times[allowed] + _DAY_S - self._uptime_offset_s if allowed < len(times) else -float("inf")

    def learnt(self, device: str) -> dict[str, Any]:
        """What the agent had found out about this device and its home, such as that it has solar panels."""
        return self._learnt.get(device, {})

    def learn(self, device: str, facts: dict[str, Any]) -> None:
        """The facts reach the disk with the metered energy, so they cost the SD card no write of their own."""
        self._learnt[device] = facts

    def save_learnt(self) -> None:
        """For facts that cannot wait for the next interval."""
        with self._transaction():
            self._write_learnt()

    def add_interval(self, series: str, interval: Interval) -> None:
        """If the disk fails, the interval waits in memory and is still sent."""
        self._unwritten.append((series, interval.counter, interval.model_dump_json()))
        with self._transaction():
            # Confirmed ones go only now, which saves a write to the card. At worst they are sent again.
            self._db.executemany("DELETE FROM intervals WHERE series = ? AND counter <= ?", self._confirmed.items())
            self._write_metered()
        self._unwritten.clear()

    def save_open_interval(self, series: str, interval: Interval) -> None:
        """It replaces the last one that was saved, and is sent only if the agent dies before its next write."""
        with self._transaction():
            self._write_metered()
            row = series, interval.counter, interval.model_dump_json()
            self._db.execute("INSERT INTO open_interval VALUES (?, ?, ?)", row)
        self._unwritten.clear()

    def unconfirmed(self) -> Metered | None:
        """The oldest intervals that the controller may not have, all of one series."""
        with self._transaction():
            rows = chain(self._db.execute("SELECT * FROM intervals ORDER BY rowid"), self._unwritten)
            waiting = (row for row in rows if row[1] > self._confirmed.get(row[0], -1))
            for series, batch in groupby(islice(waiting, _INTERVALS_A_MESSAGE), key=itemgetter(0)):
                return Metered(journal_id=series, intervals=tuple(Interval.model_validate_json(r[2]) for r in batch))
        return None

    def confirm(self, ack: Ack) -> None:
        self._confirmed[ack.journal_id] = ack.counter
        # Or they would pile up in memory for as long as the disk fails.
        self._unwritten = [row for row in self._unwritten if row[0] != ack.journal_id or row[1] > ack.counter]

    def close(self) -> None:
        self._db.close()
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _write_metered(self) -> None:
        """In one transaction, so that no energy is ever both in a closed interval and in the open one."""
        self._db.execute("DELETE FROM open_interval")
        self._db.executemany("INSERT INTO intervals VALUES (?, ?, ?)", self._unwritten)
        self._write_learnt()

    def _write_learnt(self) -> None:
        learnt = [(device, json.dumps(facts)) for device, facts in self._learnt.items()]
        self._db.executemany("INSERT OR REPLACE INTO learnt VALUES (?, ?)", learnt)

    def _clear_settings(self) -> None:
        self._db.execute("DELETE FROM saved")
        self._db.execute("DELETE FROM last_seen")
        self._db.execute("DELETE FROM unread")
        self._db.execute("DELETE FROM written")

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


def lock_file(journal: Path) -> Path:
    """Whoever holds its lock may talk to the device."""
    return journal.with_name(f"{journal.name}.lock")


def owed_device(journal: Path) -> str | None:
    """The device whose owner's settings the journal holds. This only reads, so an agent may be running."""
    try:
        with closing(sqlite3.connect(f"{journal.absolute().as_uri()}?mode=ro", uri=True)) as db:
            (version,) = db.execute("PRAGMA user_version").fetchone()
            if version > len(_MIGRATIONS):
                raise JournalError(f"the journal {journal} is from a newer wattflock")
            saved = db.execute("SELECT device FROM saved").fetchone() if version else None
    except sqlite3.Error as error:
        raise JournalError(f"cannot read the journal {journal}: {error}") from error
    return str(saved[0]) if saved else None


def _rows(settings: Iterable[tuple[str, Words]]) -> list[tuple[str, str]]:
    return [(name, json.dumps(words)) for name, words in settings]
