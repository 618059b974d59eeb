"""Rows that the database will never take. They are set aside in a file, so that they hold up no others."""

import json
import logging
import os
import sqlite3
import time
from base64 import b64encode
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from sqlalchemy.exc import DataError, DBAPIError, IntegrityError, SQLAlchemyError, StatementError

from . import schema

_log = logging.getLogger(__name__)

FILE = "rejected-rows.jsonl"
_MOST_BYTES = 100_000_000
_ABOUT_THE_ROW = ("54", "P0")  # PostgreSQL's classes of errors for a value beyond a limit, and from a trigger


def is_about_the_row(error: Exception) -> bool:
    """Any other error is an outage: the same row will be taken when the database, its disk or its rights are back."""
    if isinstance(error, DataError | IntegrityError):
        return True
    if isinstance(error, DBAPIError):
        sqlstate = getattr(error.orig, "sqlstate", None) or ""
        return isinstance(error.orig, sqlite3.ProgrammingError) or sqlstate.startswith(_ABOUT_THE_ROW)
    return isinstance(error, StatementError) or not isinstance(error, SQLAlchemyError | OSError | MemoryError)


class RejectedRows:
    """The problem stands for as long as the file does, so a restart does not hide it."""

    def __init__(self, folder: Path | None) -> None:
        self.problem: str | None = None
        self._path = folder and folder / FILE
        self._lost = 0  # that the file could not take either
        self._last = ""
        self.look()

    def add(self, rows: Iterable[tuple[str, Mapping[str, Any]]], reason: str) -> bool:
        """Each is a table's name and a row. Returns whether they are safe in the file."""
        rows, now_ms = list(rows), schema.to_ms(time.time())
        lines = [{"version": 1, "time_ms": now_ms, "table": name, "reason": reason, "row": row} for name, row in rows]
        self._last = f" The last was for the table {rows[-1][0]}: {ascii(reason)[1:-1][:200]}."
        _log.error("set aside %d rows.%s", len(rows), self._last)
        saved = self._append("".join(json.dumps(line, default=_as_text) + "\n" for line in lines))
        self._lost += 0 if saved else len(rows)
        self.look()
        return saved

    def look(self) -> None:
        problems = []
        if self._path and os.path.exists(self._path):  # noqa: PTH110 (Path's raises in a folder that is closed to us)
            problems.append(
                f"Rows that the database did not take are in {self._path}.{self._last} "
                "Enter again what matters, and then move that file away"
            )
        if self._lost:
            problems.append(f"{self._lost:,} rows were refused, and could not be set aside either")
        self.problem = ". ".join(problems) or None

    def _append(self, text: str) -> bool:
        if self._path:
            with suppress(OSError), self._path.open("a", encoding="ascii") as file:
                if file.tell() < _MOST_BYTES:
                    file.write(text)
                    file.flush()
                    os.fsync(file.fileno())
                    return True
        return False


def _as_text(value: object) -> str:
    return b64encode(value).decode() if isinstance(value, bytes) else repr(value)
