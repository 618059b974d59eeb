"""Settled intervals move from `intervals` into blocks, if the operator has turned this on. No value is lost.

A block never changes. An interval that comes later gets a block of its own, as the next part of its day.
"""

from sqlalchemy import Connection, delete, func, select, tuple_

from . import schema
from .database import read_state
from .interval_blocks import COLUMNS, FORMAT, pack, unpack

POLICY = "roll_up_after_days"  # a key of `state`, so that a cluster has one policy: the coordinator's
DAY_MS = 86_400_000

_STEP_ROWS = 3000
_STEP_UNITS = 50


def due_before_ms(connection: Connection, now_s: float) -> int | None:
    """Settled intervals that began before this midnight, UTC, are rolled up. None if the roll-up is off."""
    days: int | None = read_state(connection, POLICY)
    return None if days is None else (schema.to_ms(now_s) // DAY_MS - days) * DAY_MS


def roll_up(connection: Connection, now_s: float) -> bool:
    """Rolls up a few units' intervals of the oldest day that is due. Returns whether there may be more to do."""
    if (before_ms := due_before_ms(connection, now_s)) is None:
        return False
    c = schema.intervals.c
    for start_ms, end_ms in _settled_spans(connection):
        end_ms = min(end_ms, before_ms)
        due = select(c.start_ms, c.unit).where(c.start_ms >= start_ms, c.start_ms < end_ms)
        if oldest := connection.execute(due.order_by(c.start_ms).limit(_STEP_UNITS)).all():
            first_ms = oldest[0].start_ms
            until_ms = min((first_ms // DAY_MS + 1) * DAY_MS, end_ms)
            rows = 0
            for unit in dict.fromkeys(row.unit for row in oldest if row.start_ms < until_ms):
                rows += _move_into_block(connection, unit, first_ms, until_ms)
                if rows >= _STEP_ROWS:
                    break
            return True
    return False


def _settled_spans(connection: Connection) -> list[tuple[int, int]]:
    """In order. Periods that touch are joined, so that a day which two periods share is one block."""
    c = schema.settlements.c
    spans: list[tuple[int, int]] = []
    for start_ms, end_ms in connection.execute(select(c.start_ms, c.end_ms).distinct().order_by(c.start_ms)):
        if spans and spans[-1][1] == start_ms:
            start_ms = spans.pop()[0]
        spans.append((start_ms, end_ms))
    return spans


def _move_into_block(connection: Connection, unit: str, start_ms: int, end_ms: int) -> int:
    """The block is made of the very rows that were deleted, so an interval that arrives meanwhile cannot be lost."""
    table, blocks = schema.intervals, schema.interval_blocks
    c = table.c
    keys = select(*table.primary_key).where(c.unit == unit, c.start_ms >= start_ms, c.start_ms < end_ms)
    chosen = tuple_(*table.primary_key).in_(keys.order_by(c.start_ms).limit(_STEP_ROWS))
    deleted = connection.execute(delete(table).where(chosen).returning(table))
    rows = [dict(zip(COLUMNS, row, strict=True)) for row in deleted]
    rows.sort(key=lambda row: (row["start_ms"], row["counter"]))

    day_ms = start_ms // DAY_MS * DAY_MS
    parts = connection.scalar(select(func.max(blocks.c.part)).filter_by(unit=unit, day_ms=day_ms)) or 0
    block = {"unit": unit, "day_ms": day_ms, "part": parts + 1, "format": FORMAT, "packed": pack(rows)}
    if unpack(block) != rows:  # the transaction is rolled back, so the rows stay
        raise ValueError(f"the metered energy of {unit} was not rolled up, because its copy was not exact")
    connection.execute(blocks.insert(), block)
    return len(rows)
