"""A regulation signal as a file: times down the first column, then one value, or one column a day."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime
from pathlib import Path

import numpy as np

from wattflock_protocols import InputError

from ._signals import Recording
from ._table import Row, Table, read_table

_DAY_S = 86_400
_CLOCK = re.compile(r"(\d{1,2}):(\d\d):(\d\d(?:[.,]\d+)?)\s*(?:([ap])\.?m\.?)?", re.IGNORECASE)
_SECONDS = re.compile(r"\d+(?:[.,]\d+)?")
_LARGEST = 1.05  # PJM's own values stray slightly past ±1


def read_signal(path: Path) -> Recording:
    table = read_table(path)
    first = next((i for i, row in enumerate(table.rows) if _time_s(row.cells[0]) is not None), None)
    if first is None:
        raise InputError(f"{path}: no row starts with a time, such as 0:00:02, 2.0 or 2020-07-22T00:00:02")
    header, rows = table.rows[first - 1] if first else None, table.rows[first:]
    times = _times_s(table, rows)
    columns = [c for c in range(1, max(len(row.cells) for row in rows)) if any(row.cell(c) for row in rows)]
    samples: dict[float, float] = {}  # by time, because one day's closing midnight is the next day's first row
    for column, start_s in zip(columns, _day_starts_s(table, header, columns), strict=True):
        for row, time_s in zip(rows, times, strict=True):
            value = table.number(row, column, "the signal")
            if value is None:
                continue
            if abs(value) > _LARGEST:
                raise table.error(row, f"the signal is {value:g}. Scale it to between -1 and 1")
            samples[start_s + time_s] = value
    if len(samples) < 2:
        raise InputError(f"{path}: a signal needs at least two rows of a time and a value")
    time_column, values = np.array(sorted(samples.items())).T
    return Recording(path.name, time_column - time_column[0], values.copy())


def _times_s(table: Table, rows: list[Row]) -> list[float]:
    times: list[float] = []
    midnights_s = 0
    for row in rows:
        time_s = _time_s(row.cells[0])
        if time_s is None:
            raise table.error(row, f"{row.cells[0]!r} is not a time, such as 0:00:02")
        if times and time_s + midnights_s < times[-1] - _DAY_S / 2 and _CLOCK.fullmatch(row.cells[0]):
            midnights_s += _DAY_S
        if times and time_s + midnights_s <= times[-1]:
            raise table.error(row, f"{row.cells[0]} does not come after the row above. Sort the rows by time")
        times.append(time_s + midnights_s)
    return times


def _time_s(cell: str) -> float | None:
    if clock := _CLOCK.fullmatch(cell):
        hour = int(clock[1])
        if clock[4]:
            hour = hour % 12 + (12 if clock[4] in "pP" else 0)
        return 3600 * hour + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    if _SECONDS.fullmatch(cell):
        return float(cell.replace(",", "."))
    with suppress(ValueError):
        if ":" in cell:
            moment = datetime.fromisoformat(cell)
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return None


def _day_starts_s(table: Table, header: Row | None, columns: list[int]) -> list[float]:
    if len(columns) < 2:
        return [0.0] * len(columns)
    days = [day for column in columns if header and (day := _date(header.cell(column)))]
    if len(set(days)) < len(columns):
        raise table.error(
            header or table.rows[0],
            f"there are {len(columns)} value columns. Keep one, or head each with its own date, as 2020-07-22",
        )
    return [(day - days[0]).total_seconds() for day in days]


def _date(cell: str) -> date | None:
    with suppress(ValueError):
        if american := re.fullmatch(r"(\d\d?)/(\d\d?)/(\d{4})", cell):  # as PJM writes them
            return date(int(american[3]), int(american[1]), int(american[2]))
        return datetime.fromisoformat(cell).date()
    return None
