"""The stamps and the numbers of a table's chosen rows, read in one pass into arrays."""

import math
import re
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date, tzinfo
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wattflock_controller.foundation.arrays import Floats
from wattflock_protocols import InputError

from .layouts import Layout
from .rows import Row
from .stamps import StampReader, named_offset_s
from .table import AmbiguousNumberError, Table, is_number

_FOOTER = re.compile(
    r"(?i)(?<![a-z])((sub|grand )?totals?|sum(me|mary)?|gesamt|average|avg|mean|m(in|ax)(imum)?|peak)(?![a-z])"
)
_DAY_S = 86_400
_EPOCH = date(1970, 1, 1)


@dataclass
class Part:
    """One file or sheet."""

    table: Table
    layout: Layout
    first: int  # the place of its first row of data
    keeps: Callable[[Row], bool] = lambda _: True

    def rows(self) -> Iterator[Row]:
        layout = self.layout
        only = layout.only and (layout.only[0], re.compile(layout.only[1], re.IGNORECASE))
        repeated = self.table.rows[self.first - 1].cells if self.first else None
        for row in self.table.rows.since(self.first):
            wanted = not only or only[1].fullmatch(row.cell(only[0]))
            if wanted and row.cells != repeated and self.keeps(row):
                yield row

    def stamped(self) -> Iterator[tuple[Row, str]]:
        """A date that is written only in each day's first row holds for the rows below it."""
        time, tidy, day = self.layout.time, self.layout.tidy, ""
        for row in self.rows():
            if len(time) == 1 and not self.layout.periods:
                yield row, tidy(row.cell(time[0]))
                continue
            rest = [row.cell(place) for place in time[1:]]
            day = row.cell(time[0]) or day
            has_a_time = any(rest) or (self.layout.periods and row.cell(self.layout.periods.column))
            yield row, tidy(" ".join((day, *rest))) if has_a_time else row.cell(time[0]) and f"{day} ?"


class Samples(NamedTuple):
    """In the order of the file."""

    part: Part
    lines: NDArray[np.uint32]
    wall_s: Floats  # since 1970 on the stamps' own clock
    offset_s: Floats  # of that clock from UTC. NaN where the stamp names no zone
    later_s: Floats  # to add in UTC, for a row that gives the number of its period
    numbers: Floats  # a row for each: the value, and then the extras. NaN where blank
    dated: bool
    are_ranges: bool
    notes: list[str]


class _BadRow(NamedTuple):
    place: int  # of the next good row
    wall_s: float | None
    error: InputError


def read_samples(
    part: Part, title: str, day_first: bool, zone: tzinfo | None, wanted: tuple[date | None, date | None]
) -> Samples:
    table, layout = part.table, part.layout
    columns = [(title, layout.values[title]), *layout.extras.items()]
    stamps = StampReader(day_first, zone)
    lines, wall_s, offset_s, later_s, numbers = array("I"), array("d"), array("d"), array("d"), array("d")
    bad: list[_BadRow] = []
    remarks: list[_BadRow] = []  # which may be a footer
    totals = 0
    for row, text in part.stamped():
        stamp = stamps.read(text)
        try:
            if stamp is None:
                raise table.error(row, stamps.problem(text))
            if layout.zone_column is not None and not layout.clock and stamps.dated and math.isnan(stamp[1]):
                stamp = stamp[0], _offset_s(table, row, layout.zone_column, stamp[0], zone)
            if layout.header.cells and any(map(str.isdecimal, row.cells[len(layout.header.cells) :][:1])):
                table.check_width(row, layout.header)
            found = [table.number(row, place, name) for name, place in columns]
            period_s = _period_s(part, row) if layout.periods else 0.0
        except AmbiguousNumberError as error:
            raise InputError(f"{error}, or give --decimal-mark") from None
        except InputError as error:
            if stamp is None and (row.begins_with_hash or _FOOTER.search(" ".join(row.cells[:4]))):
                totals += not row.begins_with_hash
            elif stamp is None and not text[:1].isdigit() and not (text and is_number(row.cell(columns[0][1]))):
                remarks.append(_BadRow(len(lines), None, error))
            else:
                bad.append(_BadRow(len(lines), stamp and stamp[0], error))
            if len(bad) + len(remarks) > 1000 + len(lines):
                raise (bad or remarks)[0].error from None
        else:
            lines.append(row.line)
            # The parts of an hour follow the local clock, and a day's periods count the time that has passed.
            on_the_clock = len(layout.time) > 1
            wall_s.append(stamp[0] + period_s * on_the_clock)
            later_s.append(period_s * (not on_the_clock))
            offset_s.append(stamp[1])
            numbers.extend(math.nan if number is None else number for number in found)
    bad += [remark for remark in remarks if remark.place < len(lines)]
    notes = _pass_over(sorted(bad, key=lambda each: each.place), wall_s, wanted if stamps.dated else (None, None))
    if footer := totals + sum(remark.place == len(lines) for remark in remarks):
        notes.append(f"{footer} of its rows are totals or remarks, and are left out.")
    arrays = (np.frombuffer(each) for each in (wall_s, offset_s, later_s))
    table_of_numbers = np.frombuffer(numbers).reshape(-1, len(columns))
    return Samples._make(
        (part, np.frombuffer(lines, np.uint32), *arrays, table_of_numbers, stamps.dated, stamps.are_ranges, notes)
    )


def is_outside(wall_s: float, wanted: tuple[date | None, date | None]) -> int:
    """It is -1 before the wanted dates, and 1 after them."""
    first, last = (None if day is None else (day - _EPOCH).total_seconds() for day in wanted)
    if first is not None and wall_s < first:
        return -1
    return int(last is not None and wall_s > last + _DAY_S)


def _pass_over(bad: list[_BadRow], wall_s: "array[float]", wanted: tuple[date | None, date | None]) -> list[str]:
    """A row with no readable stamp lies between its neighbours. Raises the error of any that may be wanted."""
    for place, own_s, error in bad:
        around_s = [own_s] if own_s is not None else wall_s[max(place - 1, 0) : place + 1]
        if {is_outside(each_s, wanted) for each_s in around_s} not in ({-1}, {1}):
            raise error
    return [f"{len(bad)} bad rows outside the dates are left out. The first is {bad[0].error}."] if bad else []


def _offset_s(table: Table, row: Row, column: int, wall_s: float, zone: tzinfo | None) -> float:
    if (offset_s := named_offset_s(row.cell(column), wall_s, zone)) is None:
        raise table.error(row, f"{row.cell(column)!r} is not a time zone, such as UTC, +02:00 or EDT")
    return offset_s


def _period_s(part: Part, row: Row) -> float:
    assert part.layout.periods
    column, step_s, first = part.layout.periods
    cell = row.cell(column)
    if not (cell.isdecimal() and 0 <= (later_s := (int(cell[:6]) - first) * step_s) < _DAY_S + 3600):
        raise part.table.error(row, f"{cell!r} is not the number of a period")
    return later_s
