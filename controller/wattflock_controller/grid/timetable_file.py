"""Reads a timetable of load shedding: a plain table, a table of stages, or a calendar."""

import re
import unicodedata
from contextlib import suppress
from datetime import date
from pathlib import Path

from wattflock_controller.feeds.files import read_tables
from wattflock_controller.feeds.rows import Row
from wattflock_controller.feeds.stamps import find_zone
from wattflock_controller.feeds.table import Table
from wattflock_protocols import InputError
from wattflock_protocols.text import decode_text

from .stages import HIGHEST_STAGE
from .timetable import DAY_MIN, Slot, Span, Timetable, joined, local_span

MOST_BYTES = 4 * 2**20
_MOST_SLOTS = 5000

_HEADINGS = {
    "start": ("start", "start_time", "from"),
    "end": ("end", "end_time", "finish", "finish_time", "finsh", "finsh_time", "to", "until"),
    "day": ("day", "days", "weekday", "weekdays", "date"),
    "day_of_month": ("day_of_month", "date_of_month"),
    "stage": ("stage",),
    "group": ("group",),
    "note": ("note", "notes", "comment", "comments", "remark", "remarks", "source"),
}
_COLUMN_OF = {heading: column for column, headings in _HEADINGS.items() for heading in headings}
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_EVERY_DAY = ("daily", "every day", "all")
_CLOCK = re.compile(r"(\d\d?)(?:[:.h](\d\d)(?::00(?:\.0+)?)?)?\s*(?:([ap])\.?m\.?)?")


def read_timetable(path: Path, group: str | None, timezone: str, now_s: float) -> Timetable:
    """`timezone` is for the times that name none. A calendar's events are worked out from `now_s` onwards."""
    zone = find_zone(timezone)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if b"BEGIN:VCALENDAR" in data[:400].replace(b"\0", b"").upper():
        from .calendar_file import calendar_spans  # its libraries are slow to import

        spans = calendar_spans(decode_text(data, path), str(path), zone, now_s)
        return Timetable(timezone=timezone, dated=tuple(spans))
    table, *others = read_tables(path, MOST_BYTES)
    if others:
        raise InputError(f"{path} holds {1 + len(others)} tables. Give only the one that is this group's timetable")
    return _TableReader(table, timezone).timetable(group)


class _TableReader:
    def __init__(self, table: Table, timezone: str) -> None:
        self._table = table
        self._timezone = timezone
        header = next((row for row in table.rows if {"start", "end"} <= set(map(_column_of, row.cells))), None)
        if header is None:
            raise InputError(f"{table.name} is no calendar, and has no header with the columns start and end")
        self._header = header
        self._columns: dict[str, int] = {}
        for at, heading in enumerate(header.cells):
            column = _column_of(heading)
            if column is None and any(row.cell(at) for row in table.below(header)):  # it may say when a row holds
                raise table.error(header, f"the column {heading!r} is not one of: {', '.join(_HEADINGS)}")
            if column in self._columns and column != "note":
                raise table.error(header, f"two columns give the {column}")
            if column:
                self._columns[column] = at

    def timetable(self, group: str | None) -> Timetable:
        slots: set[Slot] = set()
        dated: list[Span] = []
        for row in self._rows_of(group):
            self._table.check_width(row, self._header)
            start_min, end_min = self._hours(row)
            day_of_month, stage = self._whole(row, "day_of_month", 31), self._whole(row, "stage", HIGHEST_STAGE)
            if day := self._date(row):
                if stage or day_of_month:
                    raise self._table.error(row, "a row with a date can have no stage and no day of the month")
                dated.append(local_span(day, start_min, end_min, find_zone(self._timezone)))
            else:
                slots.update(Slot(start_min, end_min, weekday, day_of_month, stage) for weekday in self._weekdays(row))
        if len(slots) + len(dated) > _MOST_SLOTS:
            raise InputError(f"{self._table.name} has over {_MOST_SLOTS:,} slots. Give only this group's")
        return Timetable(timezone=self._timezone, slots=tuple(sorted(slots, key=str)), dated=tuple(joined(dated)))

    def _rows_of(self, group: str | None) -> list[Row]:
        rows = [
            row
            for row in self._table.below(self._header)
            if row.cells != self._header.cells and not row.begins_with_hash
        ]
        if not rows:
            raise InputError(f"{self._table.name} has no row below its header")
        if "group" in self._columns:
            rows = [row for row in rows if self._filled(row, "group") == group]
        if not rows:
            raise InputError(f"{self._table.name} has no row for the group {group}")
        return rows

    def _filled(self, row: Row, column: str) -> str:
        """An empty cell is refused, since it could mean "always" or "as in the row above"."""
        if not (cell := row.cell(self._columns[column])):
            raise self._table.error(row, f"the {column} is empty")
        return unicodedata.normalize("NFKC", cell).lower()

    def _hours(self, row: Row) -> tuple[int, int]:
        start_min, end_min = self._minutes(row, "start"), self._minutes(row, "end")
        if start_min in (end_min, DAY_MIN):
            raise self._table.error(
                row, "a slot starts before 24:00, and ends at another time. A day is 00:00 to 24:00"
            )
        return start_min, end_min if end_min > start_min else end_min + DAY_MIN

    def _minutes(self, row: Row, column: str) -> int:
        text = self._filled(row, column)
        if (match := _CLOCK.fullmatch(text)) and (match[2] or match[3]):
            hour, minute, half = int(match[1]), int(match[2] or 0), match[3]
            minutes = 60 * (hour % 12 + 12 * (half == "p") if half else hour) + minute
            if minute < 60 and minutes <= DAY_MIN and not (half and hour > 12):
                return minutes
        raise self._table.error(row, f"the {column} is {text!r}, which is not a time of day such as 18:30")

    def _whole(self, row: Row, column: str, most: int) -> int | None:
        if column not in self._columns:
            return None
        text = self._filled(row, column)
        match = re.fullmatch(r"(?:stage\s*)?\+?(\d{1,3})(?:[.,]0{1,2})?", text)
        if not match or not 1 <= int(match[1]) <= most:
            raise self._table.error(row, f"the {column} is {text!r}, and must be a whole number from 1 to {most}")
        return int(match[1])

    def _date(self, row: Row) -> date | None:
        if "day" in self._columns:
            with suppress(ValueError):
                return date.fromisoformat(re.sub(r"[ t]00:00(:00)?$", "", self._filled(row, "day")).replace("/", "-"))
        return None

    def _weekdays(self, row: Row) -> list[int | None]:
        if "day" not in self._columns or (text := self._filled(row, "day")) in _EVERY_DAY:
            return [None]
        weekdays: list[int | None] = []
        for part in re.split(r"[\s,;/]+", re.sub(r"\s*(?:-|\N{EN DASH}|\bto\b)\s*", "-", text)):
            ends = [_weekday(word) for word in part.split("-", 1)]
            if ends[0] is None or ends[-1] is None:
                forms = "Mon, Mon-Fri, daily or 2027-03-31. Days of the month go in a column day_of_month"
                raise self._table.error(row, f"the day is {text!r}. Write it as {forms}")
            weekdays += [(ends[0] + days) % 7 for days in range((ends[-1] - ends[0]) % 7 + 1)]
        return weekdays


def _column_of(heading: str) -> str | None:
    return _COLUMN_OF.get(re.sub(r"[\s-]+", "_", heading.lower()))


def _weekday(word: str) -> int | None:
    word = word.rstrip(".")
    return next((number for number, name in enumerate(_WEEKDAYS) if len(word) > 1 and name.startswith(word)), None)
