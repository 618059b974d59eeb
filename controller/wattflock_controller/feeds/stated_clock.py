"""The clock that a table names for its stamps, in a heading, a title or a column of zones."""

import re
from dataclasses import replace
from datetime import datetime

from wattflock_protocols import InputError

from .layouts import Layout, column_name
from .rows import Row
from .stamps import ZONE_HOURS, find_zone, named_offset_s

_PLACE = re.compile(r"(?:Africa|America|Asia|Atlantic|Australia|Canada|Europe|Indian|Pacific|US)(?:/[A-Za-z_]+){1,2}")
_ZONE_HEADINGS = {"timezone", "tz", "tzcd", "utcoffset", "gmtoffset", "zeitzone"}
_IN_A_TITLE = re.compile(
    r"(?i)(?:time ?zone|zeitzone|(?:times|timestamps|stamps)(?: are)?(?: given| shown)?(?: in)?)[ :=]+"
    r"((?:utc|gmt)(?:[+-]\d\d?(?::?\d\d)?)?|[a-z_]+(?:/[a-z_]+)+|[a-z]{2,3}t)(?![a-z])"
)


def with_stated_clock(layout: Layout, titles: list[Row], sample: list[Row]) -> Layout:
    """A heading that says UTC has set the clock already, and wins."""
    names = [column_name(cell).replace("_", "") for cell in layout.header.cells]
    column = next((place for place, name in enumerate(names) if name in _ZONE_HEADINGS), None)
    cells = set() if column is None else {row.cell(column) for row in sample if row.cell(layout.time[0])} - {""}
    if cells and not layout.periods and all(named_offset_s(cell, 0, None) is not None for cell in cells):
        return replace(layout, zone_column=column)
    if layout.clock or layout.usual_clock:
        return layout
    heading = " ".join(map(layout.header.cell, layout.time))
    in_titles = {name for row in titles for name in _IN_A_TITLE.findall(" ".join(row.cells))}
    for text in (heading, *(each.pop() for each in (cells, in_titles) if len(each) == 1)):
        if (place := _PLACE.search(text)) and _is_a_zone(place[0]):
            return replace(layout, clock=place[0])
        if text.upper().startswith(("UTC", "GMT")) and _is_a_zone(text.upper()):
            return replace(layout, clock=text.upper())
        if len(abbreviations := ZONE_HOURS.keys() & re.findall("[A-Z]+", text)) == 1:
            return replace(layout, zone_abbreviation=abbreviations.pop())
    return layout


def clock_of(layout: Layout, timezone: str | None, notes: list[str]) -> str | None:
    """The zone of the stamps that name none. The user's zone counts unless the table names another place's."""
    if layout.clock:
        return layout.clock
    if layout.usual_clock and timezone and min(_offsets_h(layout.usual_clock)) != min(_offsets_h(timezone)):
        return layout.usual_clock
    if not (name := layout.zone_abbreviation):
        return timezone or layout.usual_clock
    if timezone and _offsets_h(timezone) & {*ZONE_HOURS[name]}:
        if len(_offsets_h(timezone)) > 1:
            notes.append(
                f"It says {name}, and is read with the summer time of {timezone}. "
                "If its clock never changes, give --timezone as an offset from UTC."
            )
        return timezone
    if name == "IST":  # India, Ireland or Israel
        return timezone
    hours = ZONE_HOURS[name][0]
    clock = f"UTC{int(hours):+03}:{round(hours % 1 * 60):02}"
    notes.append(f"It says {name}, which is taken as {clock} all year. If its clock changes, give its --timezone.")
    return clock


def _offsets_h(name: str) -> set[float]:
    """In winter and in summer."""
    offsets = (datetime(2024, month, 1, tzinfo=find_zone(name)).utcoffset() for month in (1, 7))
    return {offset.total_seconds() / 3600 for offset in offsets if offset is not None}


def _is_a_zone(name: str) -> bool:
    try:
        find_zone(name)
    except InputError:
        return False
    return True
