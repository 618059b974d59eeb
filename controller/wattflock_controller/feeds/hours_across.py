"""A table with a row for each day and a column for each hour, made into one with a row for each hour."""

import re
from collections.abc import Iterator
from dataclasses import replace

from .layouts import words_of
from .rows import Row, Rows
from .stamps import is_date
from .table import Table

_HOUR = re.compile(r"(?i)(?:he|h|hr|hour(?: ending)?|hora)?[ _]?0?(\d\d?)")
_CLOCK = re.compile(r"(\d\d?:\d\d)(?::00)?(?: ?[AP]M)?(?: ?- ?\d\d?:\d\d)?", re.IGNORECASE)
_LEAST_COLUMNS = 23
_SUMMARIES = {"total", "sum", "min", "max", "minimum", "maximum", "average", "avg", "mean"}


def unpivoted(table: Table) -> Table:
    """Any other table is returned as it is."""
    for place, header in enumerate(table.rows[:30]):
        if (found := _times(header)) and place + 1 < len(table.rows):
            return replace(table, rows=Rows(_long_rows(table, place, *found)))
    return table


def _times(header: Row) -> tuple[str, dict[int, str]] | None:
    """The heading for the new column of times, and the time of each old column."""
    hours = {place: found[1] for place, cell in enumerate(header.cells) if (found := _HOUR.fullmatch(cell))}
    numbers = list(map(int, hours.values()))
    if len(numbers) >= _LEAST_COLUMNS and numbers[0] <= 1 and numbers == [*range(numbers[0], numbers[-1] + 1)]:
        if len(numbers) > 25:
            return "period", hours
        return (
            ("hour ending", {place: hour for place, hour in hours.items() if hour != "25"})
            if numbers[0]
            else ("hour", hours)
        )
    clocks = {place: cell for place, cell in enumerate(header.cells) if _CLOCK.fullmatch(cell)}
    if len(clocks) < _LEAST_COLUMNS:
        return None
    if re.match(r"0?0:00|12:00(:00)? ?AM", clocks[min(clocks)]):
        return "time", clocks
    last = max(clocks)
    return "end time", clocks | {last: "24:00" if re.match(r"0?0:00|12:00(:00)? ?AM", clocks[last]) else clocks[last]}


def _long_rows(table: Table, place: int, time_heading: str, times: dict[int, str]) -> Iterator[Row]:
    titles, header, first = table.rows[:place], table.rows[place], table.rows[place + 1]
    others = [p for p, cell in enumerate(header.cells) if p not in times and not words_of(cell) & _SUMMARIES]
    date = next((p for p in others if is_date(first.cell(p))), None)
    days_in_titles = {cell for row in titles for cell in row.cells if is_date(cell)}
    if date is None and len(days_in_titles) != 1:
        raise table.error(header, "the hours are across the columns, and neither a column nor a title gives the date")
    labels = [p for p in others if p != date and not _HOUR.fullmatch(header.cell(p))]
    yield from titles
    yield Row(header.line, ["date", time_heading, *(f"{header.cell(p) or 'row'} name" for p in labels), "value"])
    for row in table.rows.since(place + 1):
        day = next(iter(days_in_titles)) if date is None else row.cell(date)
        if any(map(row.cell, times)) and row.cells != header.cells:
            yield from (Row(row.line, [day, time, *map(row.cell, labels), row.cell(p)]) for p, time in times.items())
