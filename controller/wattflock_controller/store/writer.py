"""All writes go through one thread, in batches, so that the database can never delay a cycle."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from itertools import groupby, islice
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, TypeVar

from sqlalchemy import Connection, Engine, Table, false

from wattflock_controller.services.sites import Window
from wattflock_protocols import Ack, Info, Metered
from wattflock_protocols.topics import Address

from . import schema
from .database import reason, upsert
from .rejected_rows import RejectedRows, is_about_the_row
from .thinning import thin

_log = logging.getLogger(__name__)

Row: TypeAlias = Mapping[str, Any]
_Record: TypeAlias = tuple[Table, Row]
_Item = TypeVar("_Item")

_BATCH_S = 0.5
_PING_EVERY_S = 5.0
_BATCH_RECORDS = 5000
_MOST_RECORDS = 200_000  # while the database is down
_STUCK_AFTER_S = 15.0
_HISTORY_KEPT_ROWS = 50_000  # while the database is down: over a day of 2 s cycles
_ENERGY_KEPT_MESSAGES = 20_000
_ENERGY_BATCH_ROWS = 2000
_THIN_EVERY_S = 600.0
_DECISIONS = (schema.state, schema.programs, schema.alarms, schema.windows, schema.program_history)
_LOGS = (schema.audit, schema.alarms, schema.windows, schema.program_history)  # which grow with time


class _Deletion(dict[str, Any]):
    """The primary key of a row to delete."""


class _Energy(NamedTuple):
    address: Address
    ack: Ack
    rows: list[Row]


class Writer:
    """Its methods never block, and may be called from any thread."""

    def __init__(self, engine: Engine, folder: Path | None = None) -> None:
        """Rows that the database rejects are set aside in `folder`."""
        self.rejected = RejectedRows(folder)
        self.confirm: Callable[[list[tuple[Address, Ack]]], None] = lambda _: None  # called on the writer's thread
        self.may_decide: Callable[[Connection], bool] = lambda _: True  # in a cluster, only while we coordinate
        self._engine = engine
        self._records: deque[_Record | Future[None]] = deque()
        self._history: deque[Row] = deque(maxlen=_HISTORY_KEPT_ROWS)
        self._energy: dict[Address, tuple[Info, Metered]] = {}
        self._failure: str | None = None
        self._round_began = self._thin_at = time.monotonic()
        self._answered_at = time.monotonic()
        self._wake = threading.Event()
        self._stopping = False

    @property
    def problem(self) -> str | None:
        stuck_s = time.monotonic() - self._round_began
        return self._failure or (f"no answer for {stuck_s:.0f} s" if stuck_s > _STUCK_AFTER_S else None)

    def put(self, table: Table, row: Row) -> None:
        """Add or replace a row. It is kept, and kept in order, until the database takes it or rejects it."""
        self._records.append((table, row))

    def delete(self, table: Table, **key: object) -> None:
        """Delete a row, in order with what is `put`."""
        self._records.append((table, _Deletion(key)))

    def add_history(self, row: Row) -> None:
        self._history.append(row)

    def add_window(self, window: Window) -> None:
        row = window._asdict()
        self.put(schema.windows, {"start_ms": schema.to_ms(row.pop("start_s")), **row})

    def add_energy(self, address: Address, info: Info, metered: Metered) -> None:
        """This need not be kept: the agent sends it again until `confirm` has been called for it."""
        if len(self._energy) < _ENERGY_KEPT_MESSAGES:
            self._energy[address] = info, metered

    def flushed(self) -> Future[None]:
        """Done once all that has been `put` is stored."""
        done = Future[None]()
        done.set_running_or_notify_cancel()  # so that a caller who gives up waiting cannot cancel it
        self._records.append(done)
        self._wake.set()
        return done

    @contextmanager
    def running(self) -> Iterator[None]:
        thread = threading.Thread(target=self._run, name="store", daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._stopping = True
            self._wake.set()
            thread.join(_STUCK_AFTER_S)
            if self._records:
                _log.error("%d changes were not stored: %s", len(self._records), self.problem)

    def _run(self) -> None:
        last_round = False
        while not last_round:
            self._wake.wait(_BATCH_S)
            self._wake.clear()
            last_round, self._round_began = self._stopping, time.monotonic()
            failure: str | None = None
            # Each in a transaction of its own, so that one that fails does not hold up the others.
            for job in (self._write_records, self._write_energy, self._write_history, self._thin, self._ping):
                try:
                    job()
                except Exception as error:  # whatever it is, it is shown and tried again
                    failure = failure or reason(error)
            if failure != self._failure:
                _log.warning("the database %s", f"fails: {failure}" if failure else "works again")
            self._failure = failure
            self._bound_records()
            self.rejected.look()

    @contextmanager
    def _transaction(self) -> Iterator[Connection]:
        with self._engine.begin() as connection:
            if connection.dialect.name == "postgresql":  # or a controller that hangs would keep its successor waiting
                connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = '3s'")
            yield connection
        self._answered_at = time.monotonic()

    def _ping(self) -> None:
        """Or a controller with nothing to write would say that a dead database works."""
        if self._failure or time.monotonic() >= self._answered_at + _PING_EVERY_S:
            with self._transaction() as connection:
                connection.execute(schema.state.delete().where(false()))  # which a read-only database refuses

    def _store(
        self,
        items: Sequence[_Item],
        write: Callable[[Connection, Sequence[_Item]], None],
        rejected: Callable[[_Item, str], object],
        done: Callable[[Sequence[_Item]], None],
    ) -> None:
        """A batch that is rejected is halved until the item to blame is alone. An outage is raised."""
        if not items:
            return
        try:
            with self._transaction() as connection:
                write(connection, items)
        except Exception as error:
            if not is_about_the_row(error):
                raise
            if len(items) > 1:
                self._store(items[: len(items) // 2], write, rejected, done)
                self._store(items[len(items) // 2 :], write, rejected, done)
                return
            rejected(items[0], reason(error))
        done(items)

    def _write_records(self) -> None:
        def write(connection: Connection, items: Sequence[_Record | Future[None]]) -> None:
            records = [item for item in items if isinstance(item, tuple)]
            if not self.may_decide(connection):  # or they would overwrite our successor's
                records = [record for record in records if record[0] not in _DECISIONS]
            for table, run in groupby(records, key=lambda record: record[0]):
                _put(connection, table, [row for _, row in run])

        def rejected(item: _Record | Future[None], why: str) -> None:
            if isinstance(item, tuple):
                self.rejected.add([(item[0].name, item[1])], why)

        def done(items: Sequence[_Record | Future[None]]) -> None:
            for _ in items:
                if isinstance(item := self._records.popleft(), Future):
                    item.set_result(None)

        waiting = list(self._records)
        for first in range(0, len(waiting), _BATCH_RECORDS):
            self._round_began = time.monotonic()
            self._store(waiting[first : first + _BATCH_RECORDS], write, rejected, done)

    def _bound_records(self) -> None:
        """A row that a later one replaces is dropped. Then the oldest of the logs are set aside, but no decision is."""
        if len(self._records) <= _MOST_RECORDS:
            return
        latest: dict[object, _Record | Future[None]] = {}
        for place in range(len(self._records)):
            item = self._records.popleft()
            is_keyed = isinstance(item, tuple) and item[0] is not schema.audit
            latest[(item[0].name, *_key(*item)) if isinstance(item, tuple) and is_keyed else place] = item
        logs = ((key, item) for key, item in latest.items() if isinstance(item, tuple) and item[0] in _LOGS)
        if oldest := dict(islice(logs, max(len(latest) - _MOST_RECORDS // 2, 0))):
            self.rejected.add([(table.name, row) for table, row in oldest.values()], "too many rows were waiting")
        self._records.extendleft(item for key, item in reversed(latest.items()) if key not in oldest)

    def _write_history(self) -> None:
        def write(connection: Connection, rows: Sequence[Row]) -> None:
            _put(connection, schema.history, list(rows))  # a cycle comes twice if it has been corrected

        def rejected(row: Row, why: str) -> None:
            self.rejected.add([(schema.history.name, row)], why)

        def done(rows: Sequence[Row]) -> None:
            stored = set(map(id, rows))  # the queue may have dropped its oldest meanwhile
            while self._history and id(self._history[0]) in stored:
                self._history.popleft()

        self._store(list(self._history), write, rejected, done)

    def _write_energy(self) -> None:
        """A message is confirmed once it is stored or set aside, since its agent can send no later one before that."""
        unsaved = set[Address]()

        def write(connection: Connection, messages: Sequence[_Energy]) -> None:
            upsert(connection, schema.intervals, [row for each in messages for row in each.rows], keep_first=True)

        def rejected(message: _Energy, why: str) -> None:
            if not self.rejected.add([(schema.intervals.name, row) for row in message.rows], why):
                unsaved.add(message.address)

        def done(messages: Sequence[_Energy]) -> None:
            self.confirm([(each.address, each.ack) for each in messages if each.address not in unsaved])

        self._store(list(self._take_energy()), write, rejected, done)

    def _take_energy(self) -> Iterator[_Energy]:
        count, received_ms = 0, schema.to_ms(time.time())
        for address in list(self._energy):
            if count >= _ENERGY_BATCH_ROWS:
                return
            info, metered = self._energy.pop(address)
            shared = {"unit": str(address), "journal_id": metered.journal_id, "received_ms": received_ms}
            shared |= info.model_dump(include=set(schema.RATINGS))
            rows: list[Row] = []
            for interval in metered.intervals:
                start = {"start_ms": schema.to_ms(interval.start.timestamp())}
                rows.append(interval.model_dump(exclude={"start"}) | shared | start)
            count += len(rows)
            yield _Energy(address, Ack(journal_id=metered.journal_id, counter=metered.intervals[-1].counter), rows)

    def _thin(self) -> None:
        if time.monotonic() >= self._thin_at and not self._stopping:
            with self._transaction() as connection:
                more = thin(connection, time.time())
            self._thin_at = time.monotonic() + (0 if more else _THIN_EVERY_S)


def _key(table: Table, row: Row) -> tuple[object, ...]:
    return tuple(row[column.name] for column in table.primary_key)


def _put(connection: Connection, table: Table, rows: list[Row]) -> None:
    if table is schema.audit:
        connection.execute(table.insert(), rows)
    else:
        # PostgreSQL refuses a statement that touches one row twice.
        latest = {_key(table, row): row for row in rows}.values()
        for key in (row for row in latest if isinstance(row, _Deletion)):
            connection.execute(table.delete().filter_by(**key))
        if kept := [row for row in latest if not isinstance(row, _Deletion)]:
            upsert(connection, table, kept)
