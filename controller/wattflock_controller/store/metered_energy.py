"""Reading metered intervals, whether they have been rolled up or not.

The roll-up may move rows between two queries. So `intervals` is always read before the blocks: a row that moves is then
seen twice and not missed. Of two copies of an interval, the first that was stored counts, as it does in `intervals`.
"""

import time
from collections.abc import Iterator
from itertools import islice

from sqlalchemy import Column, ColumnElement, Connection, Engine, func, select

from . import schema
from .interval_blocks import COLUMNS, IntervalRow, unpack
from .roll_up import DAY_MS, due_before_ms

_rows, _blocks = schema.intervals.c, schema.interval_blocks.c
_NEVER_MS = -(2**62)


def read_unit(connection: Connection, unit: str, start_ms: int, end_ms: int) -> list[IntervalRow]:
    """The unit's intervals that begin in that time, in order."""
    query = select(schema.intervals).where(_rows.unit == unit, *_within(_rows.start_ms, start_ms, end_ms))
    rows = [dict(zip(COLUMNS, row, strict=True)) for row in connection.execute(query).all()]
    days = _within(_blocks.day_ms, start_ms // DAY_MS * DAY_MS, end_ms)
    blocks = select(schema.interval_blocks).where(_blocks.unit == unit, *days).order_by(_blocks.day_ms, _blocks.part)
    rolled_up = [row for block in connection.execute(blocks).mappings().all() for row in unpack(block)]
    first_copies: dict[tuple[str, int], IntervalRow] = {}
    for row in (*rolled_up, *rows):
        first_copies.setdefault((row["journal_id"], row["counter"]), row)
    found = (row for row in first_copies.values() if start_ms <= row["start_ms"] < end_ms)
    return sorted(found, key=lambda row: (row["start_ms"], row["counter"], row["journal_id"]))


def read_latest(connection: Connection, unit: str, limit: int, offset: int) -> list[IntervalRow]:
    """A page of the unit's intervals, latest first."""
    order = _rows.start_ms.desc(), _rows.counter.desc(), _rows.journal_id.desc()
    query = select(schema.intervals).where(_rows.unit == unit).order_by(*order).limit(limit).offset(offset)
    page = [dict(row) for row in connection.execute(query).mappings()]
    last_day_ms = connection.scalar(select(func.max(_blocks.day_ms)).where(_blocks.unit == unit))
    if last_day_ms is None or (len(page) == limit and page[-1]["start_ms"] >= last_day_ms + DAY_MS):
        return page
    return list(islice(_latest_first(connection, unit), offset, offset + limit))


def rolled_up_until_ms(connection: Connection) -> int:
    """No interval from this midnight on is in a block, or will be within a day. SQL can read those from `intervals`."""
    due_ms = due_before_ms(connection, time.time() + DAY_MS / 1000)
    return max(_NEVER_MS if due_ms is None else due_ms, blocks_end_ms(connection))


def blocks_end_ms(connection: Connection) -> int:
    """The end of the last day that has a block."""
    last_day_ms = connection.scalar(select(func.max(_blocks.day_ms)))
    return _NEVER_MS if last_day_ms is None else last_day_ms + DAY_MS


def units_in(connection: Connection, start_ms: int, end_ms: int) -> list[str]:
    """The units that may have intervals in that time."""
    units = set(connection.scalars(select(_rows.unit).where(*_within(_rows.start_ms, start_ms, end_ms)).distinct()))
    days = _within(_blocks.day_ms, start_ms // DAY_MS * DAY_MS, end_ms)
    return sorted(units.union(connection.scalars(select(_blocks.unit).where(*days).distinct())))


def days_in(start_ms: int, end_ms: int) -> Iterator[tuple[int, int]]:
    """That time, cut at each midnight, UTC."""
    while start_ms < end_ms:
        until_ms = min((start_ms // DAY_MS + 1) * DAY_MS, end_ms)
        yield start_ms, until_ms
        start_ms = until_ms


def read_fleet(engine: Engine, start_ms: int, end_ms: int) -> Iterator[list[IntervalRow]]:
    """Day by day, and one unit at a time. No connection is held between two units, so the reader may be slow."""
    for day in days_in(start_ms, end_ms):
        with engine.connect() as connection:
            units = units_in(connection, *day)
        for unit in units:
            with engine.connect() as connection:
                rows = read_unit(connection, unit, *day)
            yield rows


def _latest_first(connection: Connection, unit: str) -> Iterator[IntervalRow]:
    before_ms = -_NEVER_MS
    while True:
        latest_ms = [
            connection.scalar(select(func.max(column)).where(column.table.c.unit == unit, column < before_ms))
            for column in (_rows.start_ms, _blocks.day_ms)
        ]
        if not (found_ms := [time_ms for time_ms in latest_ms if time_ms is not None]):
            return
        before_ms = max(found_ms) // DAY_MS * DAY_MS
        yield from reversed(read_unit(connection, unit, before_ms, before_ms + DAY_MS))


def _within(column: Column[int], start_ms: int, end_ms: int) -> tuple[ColumnElement[bool], ...]:
    return column >= start_ms, column < end_ms
