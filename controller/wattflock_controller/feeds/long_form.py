"""Tables of other shapes, made into ones with a row for each time. `hours_across.py` has the commonest such shape."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

from .rows import Row, Rows
from .stamps import is_date, is_time_of_day
from .table import Table, is_number

_LEAST_STAMPS = 3


def long_form(table: Table) -> Table:
    """Any other table is returned as it is."""
    if len(table.rows) < 2:
        return table
    for fits, reshape in ((_is_nem12, _nem12), (_has_stamps_across, _stamps_down), (_has_sections, _sections)):
        if fits(table):
            return replace(table, rows=Rows(reshape(table)))
    return table


def _is_nem12(table: Table) -> bool:
    """Australia's meter data. Some retailers leave out its first row."""
    rows = [row for row in table.rows[:3] if row.cell(0) != "100"]
    return [row.cell(0) for row in rows[:2]] == ["200", "300"] and is_date(rows[1].cell(1)) and len(rows[0].cells) > 8


def _nem12(table: Table) -> Iterator[Row]:
    """A row 200 names a meter's channel, and each row 300 below it has one day, in UTC+10 all year."""
    yield Row(0, ["start (UTC+10:00)", "meter name", "channel name", "value", "unit"])
    channel = table.rows[0]
    for row in table.rows:
        if row.cell(0) == "200":
            channel = row
        if row.cell(0) != "300":
            continue
        if channel.cell(8) not in ("5", "15", "30"):
            raise table.error(channel, f"an interval of NEM12 lasts 5, 15 or 30 minutes, not {channel.cell(8)!r}")
        starts = range(0, 1440, int(channel.cell(8)))
        quality = row.cell(2 + len(starts))
        if not quality[:1].isalpha():
            raise table.error(row, f"a day of NEM12 needs {len(starts)} values, and then the letter for their quality")
        for minute, value in zip(starts, row.cells[2:], strict=False):
            stamp = f"{row.cell(1)} {minute // 60}:{minute % 60:02}"
            known = "" if quality.startswith("N") else value  # N is for null data, which is written as 0
            yield Row(row.line, [stamp, channel.cell(1), channel.cell(4), known, channel.cell(7)])


def _stamps_across(header: Row) -> list[int]:
    return [place for place, cell in enumerate(header.cells) if ":" in cell and is_date(cell)]


def _has_stamps_across(table: Table) -> bool:
    """As Home Assistant's energy dashboard has, with a row for each sensor."""
    header, first = table.rows[:2]
    places = _stamps_across(header)
    if len(places) < _LEAST_STAMPS or places != [*range(places[0], len(header.cells))] or not places[0]:
        return False
    is_a_time = any(is_date(cell) or is_time_of_day(cell) for cell in first.cells[: places[0]])
    return not is_a_time and not is_number(first.cell(0)) and any(is_number(first.cell(place)) for place in places)


def _stamps_down(table: Table) -> Iterator[Row]:
    header = table.rows[0]
    places = _stamps_across(header)
    yield Row(header.line, ["time", *header.cells[: places[0]], "value"])
    for row in table.rows.since(1):
        names = [row.cell(place) for place in range(places[0])]
        yield from (Row(row.line, [header.cell(place), *names, row.cell(place)]) for place in places)


def _is_a_title(row: Row) -> bool:
    return not any(row.cells[1:]) and not is_date(row.cell(0))


def _has_sections(table: Table) -> bool:
    """As Shelly's cloud has: a title, the header and the same times again for each phase."""
    if len(table.rows) < 6:
        return False
    title, header, first = table.rows[:3]
    if not (_is_a_title(title) and is_date(first.cell(0))):
        return False
    below = pairwise(table.rows.since(3))
    return any(row.cells == header.cells and after.cell(0) == first.cell(0) for row, after in below)


def _sections(table: Table) -> Iterator[Row]:
    title, header = table.rows[:2]
    yield Row(header.line, [header.cell(0), "series", *header.cells[1:]])
    for before, row in pairwise(table.rows):
        if row.cells == header.cells:
            title = before if _is_a_title(before) else title
        elif not _is_a_title(row):
            yield Row(row.line, [row.cell(0), title.cell(0), *row.cells[1:]])
