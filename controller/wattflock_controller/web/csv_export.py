"""A table of the database as CSV, a chunk at a time."""

import threading
import time
from collections.abc import Iterator
from itertools import chain
from typing import Any

from sqlalchemy import Column, select, tuple_

from wattflock_controller.foundation.reports import csv_text

from .context import WebContext
from .schemas import moment

_CHUNK_ROWS = 500
_turn = threading.Lock()


def csv_chunks(context: WebContext, time_column: Column[Any], start_ms: int, end_ms: int) -> Iterator[str]:
    """The first chunk is read at once, so that a database that is down is an error and not an empty file."""
    table = time_column.table
    order = [time_column, *(column for column in table.primary_key if column is not time_column)]
    query = select(table).where(time_column < end_ms).order_by(*order).limit(_CHUNK_ROWS)

    def chunks(rows: list[dict[str, Any]]) -> Iterator[str]:
        while rows:
            # Formatting holds the interpreter, which the cycle needs too. All exports together take a third of it.
            with _turn:
                began = time.thread_time()
                text = csv_text([_cell(name, value) for name, value in row.items()] for row in rows)
                time.sleep(2 * (time.thread_time() - began))
            yield text
            last = [rows[-1][column.name] for column in order]
            rows = context.rows(query.where(time_column >= last[0], tuple_(*order) > tuple_(*last)))

    header = csv_text([[column.name.removesuffix("_ms") for column in table.c]])
    return chain([header], chunks(context.rows(query.where(time_column >= start_ms))))


def _cell(name: str, value: object) -> object:
    if isinstance(value, int) and name.endswith("_ms"):
        return moment(value).isoformat(timespec="milliseconds")
    return round(value, 4) if isinstance(value, float) else value
