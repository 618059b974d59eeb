"""The sheets of an xlsx workbook."""

import io
import re
import zipfile
from collections.abc import Iterator
from datetime import timedelta

from wattflock_controller.feeds.rows import Row, Rows
from wattflock_controller.feeds.table import Table
from wattflock_protocols import InputError

_CELL = re.compile(rb"""(<(?:\w+:)?c\s[^>]*?\br=["'])([A-Za-z]{1,3})(\d{1,7})""")
_SPARE_CELLS = 500_000


def sheets(name: str, data: bytes) -> Iterator[Table]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(_without_empty_space(name, data)))
        for title in workbook.sheet_names:
            sheet = workbook.get_sheet_by_name(title)
            if sheet.start is None:
                continue
            above = sheet.start[0] + sheet.height - sum(1 for _ in sheet.iter_rows())
            rows = (Row(line, list(map(_text, row))) for line, row in enumerate(sheet.iter_rows(), above + 1))
            if filled := Rows(row for row in rows if any(row.cells)):
                yield Table(f"{name}, sheet {title}", filled)
    except CalamineError as error:
        raise InputError(f"{name} cannot be read as a workbook: {error}") from None


def _without_empty_space(name: str, data: bytes) -> bytes:
    """The library holds the whole rectangle around a sheet's cells, so one stray cell could take gigabytes."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.namelist()
        moved = {member: xml for member in members if (xml := _cells_moved_together(name, archive.read(member)))}
        if not moved:
            return data
        with zipfile.ZipFile(repacked := io.BytesIO(), "w") as smaller:
            for member in members:
                smaller.writestr(member, moved.get(member) or archive.read(member))
    return repacked.getvalue()


def _cells_moved_together(name: str, xml: bytes) -> bytes | None:
    """None if they are close enough already. Cells keep their places up to the first large gap."""
    columns, rows, count = set[bytes](), set[bytes](), 0
    for count, cell in enumerate(_CELL.finditer(xml), 1):  # noqa: B007
        columns.add(cell[2])
        rows.add(cell[3])
    most_cells = 4 * count + _SPARE_CELLS
    if not count or max(map(_column_number, columns)) * max(map(int, rows)) <= most_cells:
        return None
    column_of = _closer_together(set(map(_column_number, columns)))
    row_of = _closer_together(set(map(int, rows)))
    if max(column_of.values()) * max(row_of.values()) > 4 * most_cells:
        raise InputError(f"{name} has cells scattered over a huge sheet. Copy the table to a new workbook")

    def moved(cell: re.Match[bytes]) -> bytes:
        return b"%s%s%d" % (cell[1], _column_name(column_of[_column_number(cell[2])]), row_of[int(cell[3])])

    return _CELL.sub(moved, xml)


def _closer_together(places: set[int]) -> dict[int, int]:
    moved, before, last = {}, 0, 0
    for place in sorted(places):
        last += place - before if place - before <= 20 else 1
        moved[place] = last
        before = place
    return moved


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters.upper())))


def _column_name(number: int) -> bytes:
    return _column_name((number - 1) // 26) + bytes([ord("A") + (number - 1) % 26]) if number else b""


def _text(cell: object) -> str:
    if isinstance(cell, timedelta):  # as a spreadsheet holds 24:00
        seconds = round(cell.total_seconds())
        return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()
