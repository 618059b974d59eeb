"""A table of the database as CSV, a chunk at a time."""

import threading
import time
from collections.abc import Iterator
from itertools import chain
from typing import Any, TypeAlias

from sqlalchemy import Column, Table, select, tuple_

from wattflock_controller.foundation.reports import csv_text
from wattflock_controller.store import schema
from wattflock_controller.store.metered_energy import blocks_end_ms, read_fleet, rolled_up_until_ms

from .context import WebContext
from .schemas import moment

_Rows: TypeAlias = list[dict[str, Any]]

_CHUNK_ROWS = 500
_turn = threading.Lock()


def table_csv(context: WebContext, time_column: Column[Any], start_ms: int, end_ms: int) -> Iterator[str]:
    return _csv(time_column.table, _in_order_of_time(context, time_column, start_ms, end_ms))


def energy_csv(context: WebContext, start_ms: int, end_ms: int) -> Iterator[str]:
    with context.engine.connect() as connection:
        split_ms = min(max(rolled_up_until_ms(connection), start_ms), end_ms)

    def chunks() -> Iterator[_Rows]:
        yield from read_fleet(context.engine, start_ms, split_ms)
        yield from _in_order_of_time(context, schema.intervals.c.start_ms, split_ms, end_ms)
        with context.engine.connect() as connection:
            if split_ms < min(blocks_end_ms(connection), end_ms):  # the download fails, and does not look whole
                raise RuntimeError("the roll-up was turned on during an export, which may lack rows. Export again")

    return _csv(schema.intervals, chunks())


def _in_order_of_time(context: WebContext, time_column: Column[Any], start_ms: int, end_ms: int) -> Iterator[_Rows]:
    table = time_column.table
    order = [time_column, *(column for column in table.primary_key if column is not time_column)]
    query = select(table).where(time_column < end_ms).order_by(*order).limit(_CHUNK_ROWS)
    rows = context.rows(query.where(time_column >= start_ms))
    while rows:
        yield rows
        last = [rows[-1][column.name] for column in order]
        rows = context.rows(query.where(time_column >= last[0], tuple_(*order) > tuple_(*last)))


def _csv(table: Table, chunks: Iterator[_Rows]) -> Iterator[str]:
    """The first chunk is read at once, so that a database that is down is an error and not an empty file."""
    header = csv_text([[column.name.removesuffix("_ms") for column in table.c]])
    first = next(chunks, [])
    return chain([header], map(_text, filter(None, chain([first], chunks))))


def _text(rows: _Rows) -> str:
    """Formatting holds the interpreter, which the cycle needs too. All exports together take a third of it."""
    with _turn:
        began = time.thread_time()
        text = csv_text([_cell(name, value) for name, value in row.items()] for row in rows)
        time.sleep(2 * (time.thread_time() - began))
    return text


def _cell(name: str, value: object) -> object:
    if isinstance(value, int) and name.endswith("_ms"):
        return moment(value).isoformat(timespec="milliseconds")
    return round(value, 4) if isinstance(value, float) else value
