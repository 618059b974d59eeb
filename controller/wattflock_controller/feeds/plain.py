"""What to make of a table that is no publisher's."""

import re
from dataclasses import replace
from functools import partial

from .layouts import EASTERN, Header, Layout, column_name, hour_s_start, kind_of, unit_in
from .stamps import is_date, is_stamp
from .table import Row, Table

_TIME_WORDS = {
    "time",
    "timestamp",
    "date",
    "datetime",
    "start",
    "hour",
    "utc",
    "t",
    "period",
    "interval",
    "zeit",
    "datum",
}
_HOUR_WORDS = {"hour", "hourending", "he", "hr"}
_COUNTS_S = dict.fromkeys(("hour", "hours", "hr", "h"), 3600) | dict.fromkeys(("minute", "minutes", "min"), 60)
_KEY_WORDS = {"zone", "node", "region", "area", "name", "site", "meter", "location"}


def plain_layout(table: Table) -> tuple[Layout, list[Row]]:
    """Any table of times and values, with or without a header."""

    def is_data(row: Row) -> bool:
        return any(map(is_stamp, row.cells)) and bool(row.cells[0]) and sum(map(bool, row.cells)) > 1

    first = next((index for index, row in enumerate(table.rows[:50]) if is_data(row) and not _heads_days(row)), None)
    if first is None:
        raise table.error(table.rows[0], "no row has a time, such as 2024-03-31 13:00 or 0:00:02, and a value")
    rows, width = table.rows[first:], len(table.rows[first].cells)
    above = [
        row
        for row in table.rows[:first]
        if sum(map(bool, row.cells)) >= min(width - 1, 2) or row is table.rows[first - 1]
    ]
    header = Header(max(above[-2:], key=lambda row: sum(map(len, row.cells))) if above else Row(0, []))
    sample, words = rows[0], [set(name.split("_")) for name in header.names] + [set()] * width

    stamps = [place for place in range(width) if is_stamp(sample.cell(place))]
    by_date = [place for place in stamps if is_date(sample.cell(place))]
    by_name = [place for place in stamps if words[place] & _TIME_WORDS or ":" in sample.cell(place)]
    time = next((places[:1] for places in (by_date, by_name, stamps) if places), [0])
    if by_date and ":" not in sample.cell(time[0]):  # the time of day may have a column of its own
        clocks = [place for place in stamps if ":" in sample.cell(place) or _heads_hours(words[place])]
        time += [place for place in clocks if place not in by_date][:1]

    values, key = {}, None
    for place in range(max(len(row.cells) for row in rows[:1000])):
        cells = [cell for row in rows[:1000] if (cell := row.cell(place))]
        if place in time or place in by_date or not cells:
            continue
        if any(re.fullmatch(r"[-+\u2212]?[\d.,' \xa0]*\d[\d.,]*(?:[eE][-+]?\d+)?%?", cell) for cell in cells[:100]):
            values[header.row.cell(place) or f"column {place + 1}"] = place
        elif words[place] & _KEY_WORDS:
            key = place
    if not values:
        raise table.error(sample, "no column holds numbers")
    layout = Layout("plain table", "series", tuple(time), values, key=key)
    if _heads_days(header.row):
        signal = replace(layout, name="PJM signal", kind="signal", column_per_day=True, clock=EASTERN, day_first=False)
        return signal, rows
    meaningful = [title for title in values if kind_of(title, unit_in(title)) != "series"]
    layout = replace(layout, default=meaningful[0] if len(meaningful) == 1 else None)
    return _by_time_heading(layout, " ".join(map(header.row.cell, time)), rows), rows


def _by_time_heading(layout: Layout, heading: str, rows: list[Row]) -> Layout:
    """It may say that stamps are ends, what zone they are in, or what a bare number counts."""
    words, last = set(column_name(heading).split("_")), [row.cell(layout.time[-1]) for row in rows[:200]]
    if zone := re.search(r"(?<![a-z])(?:utc|gmt)(?![a-z]) ?([+-]\d\d?(?::?\d\d)?)?", heading.lower()):
        layout = replace(layout, clock=f"UTC{zone[1] or ''}")
    ends = bool(words & {"end", "ending", "hourending", "he"})
    if len(layout.time) == 2 and words & _HOUR_WORDS and all(re.fullmatch(r"\d\d?(:00)*", cell) for cell in last):
        from_one = {int(cell.partition(":")[0]) for cell in last} & {0, 24} == {24}
        return replace(layout, tidy=hour_s_start) if ends or from_one else layout
    each_s = next((seconds for word, seconds in _COUNTS_S.items() if word in words), None)
    if each_s and len(layout.time) == 1 and re.fullmatch(r"\d{1,4}([.,]\d+)?", last[0]):
        layout = replace(layout, tidy=partial(_as_seconds, each_s))
    return replace(layout, stamps_are_ends=ends)


def _as_seconds(each_s: int, text: str) -> str:
    try:
        return f"{each_s * float(text.replace(',', '.')):.3f}"
    except ValueError:  # it is reported with its line, as any other bad stamp is
        return text


def _heads_hours(words: set[str]) -> bool:
    return bool(words & _HOUR_WORDS) and words <= _HOUR_WORDS | {"ending", "beginning", "delivery", "of", "day"}


def _heads_days(row: Row) -> bool:
    """PJM's signal files have a column for each day."""
    titles = [cell for cell in row.cells[1:] if cell]
    return bool(titles) and all(map(is_date, titles)) and not is_stamp(row.cells[0])
