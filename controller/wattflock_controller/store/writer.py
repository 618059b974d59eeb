"""All writes go through one thread, in batches, so that the database can never delay a cycle."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from itertools import groupby
from typing import Any, TypeAlias

from sqlalchemy import Connection, Engine, Table

from wattflock_controller.services.sites import Window
from wattflock_protocols import Ack, Info, Metered
from wattflock_protocols.topics import Address

from . import schema
from .database import reason, upsert
from .thinning import thin

_log = logging.getLogger(__name__)

Row: TypeAlias = Mapping[str, Any]

_BATCH_S = 0.5
_STUCK_AFTER_S = 15.0
_HISTORY_KEPT_ROWS = 50_000  # while the database is down: over a day of 2 s cycles
_ENERGY_KEPT_MESSAGES = 20_000
_ENERGY_BATCH_ROWS = 2000
_THIN_EVERY_S = 600.0
_DECISIONS = (schema.state, schema.programs, schema.alarms, schema.windows, schema.program_history)


class _Deletion(dict[str, Any]):
    """The primary key of a row to delete."""


class Writer:
    """Its methods never block, and may be called from any thread."""

    def __init__(self, engine: Engine) -> None:
        self.confirm: Callable[[list[tuple[Address, Ack]]], None] = lambda _: None  # called on the writer's thread
        self.may_decide: Callable[[Connection], bool] = lambda _: True  # in a cluster, only while we coordinate
        self._engine = engine
        self._records: deque[tuple[Table, Row] | Future[None]] = deque()
        self._history: deque[Row] = deque(maxlen=_HISTORY_KEPT_ROWS)
        self._energy: dict[Address, tuple[Info, Metered]] = {}
        self._failure: str | None = None
        self._round_began = self._thin_at = time.monotonic()
        self._wake = threading.Event()
        self._stopping = False

    @property
    def problem(self) -> str | None:
        stuck_s = time.monotonic() - self._round_began
        return self._failure or (f"no answer for {stuck_s:.0f} s" if stuck_s > _STUCK_AFTER_S else None)

    def put(self, table: Table, row: Row) -> None:
        """Add or replace a row. It is kept, and kept in order, until the database takes it."""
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
            for job in (self._write_records, self._write_energy, self._write_history, self._thin):
                try:
                    job()
                except Exception as error:  # whatever it is, it is shown and tried again
                    failure = failure or reason(error)
            if failure != self._failure:
                _log.warning("the database %s", f"fails: {failure}" if failure else "works again")
            self._failure = failure

    @contextmanager
    def _transaction(self) -> Iterator[Connection]:
        with self._engine.begin() as connection:
            if connection.dialect.name == "postgresql":  # or a controller that hangs would keep its successor waiting
                connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = '3s'")
            yield connection

    def _write_records(self) -> None:
        batch = list(self._records)
        if records := [item for item in batch if isinstance(item, tuple)]:
            with self._transaction() as connection:
                if not self.may_decide(connection):  # or they would overwrite our successor's
                    records = [record for record in records if record[0] not in _DECISIONS]
                for table, run in groupby(records, key=lambda record: record[0]):
                    _put(connection, table, [row for _, row in run])
        for _ in batch:
            if isinstance(item := self._records.popleft(), Future):
                item.set_result(None)

    def _write_history(self) -> None:
        if rows := list(self._history):
            with self._transaction() as connection:
                _put(connection, schema.history, rows)  # a cycle comes twice if it has been corrected
            while self._history and self._history.popleft() is not rows[-1]:
                pass

    def _write_energy(self) -> None:
        rows: list[Row] = []
        acks, received_ms = [], schema.to_ms(time.time())
        for address in list(self._energy):
            if len(rows) >= _ENERGY_BATCH_ROWS:
                break
            info, metered = self._energy.pop(address)
            shared = {"unit": str(address), "journal_id": metered.journal_id, "received_ms": received_ms}
            shared |= info.model_dump(include=set(schema.RATINGS))
            for interval in metered.intervals:
                start = {"start_ms": schema.to_ms(interval.start.timestamp())}
                rows.append(interval.model_dump(exclude={"start"}) | shared | start)
            acks.append((address, Ack(journal_id=metered.journal_id, counter=metered.intervals[-1].counter)))
        if rows:
            with self._transaction() as connection:
                upsert(connection, schema.intervals, rows, keep_first=True)
            self.confirm(acks)

    def _thin(self) -> None:
        if time.monotonic() >= self._thin_at and not self._stopping:
            with self._transaction() as connection:
                more = thin(connection, time.time())
            self._thin_at = time.monotonic() + (0 if more else _THIN_EVERY_S)


def _put(connection: Connection, table: Table, rows: list[Row]) -> None:
    if table is schema.audit:
        connection.execute(table.insert(), rows)
    else:
        # PostgreSQL refuses a statement that touches one row twice.
        latest = {tuple(row[c.name] for c in table.primary_key): row for row in rows}.values()
        for key in (row for row in latest if isinstance(row, _Deletion)):
            connection.execute(table.delete().filter_by(**key))
        if kept := [row for row in latest if not isinstance(row, _Deletion)]:
            upsert(connection, table, kept)
