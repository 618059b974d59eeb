"""What to make of a table that is no publisher's."""

from dataclasses import replace

from .header_rows import find_head, heads_days
from .layouts import EASTERN, Layout, kind_of, numbered, words_of
from .options import Stamps
from .rows import Row
from .stated_clock import with_stated_clock
from .table import BLANKS, Table, is_number
from .time_columns import TimeColumns
from .units import is_only_a_unit, unit_in

_SAMPLE_ROWS = 20_000
_KEY_WORDS = {"zone", "node", "region", "area", "name", "site", "meter", "location", "entity", "sensor", "tag"}
_KEY_WORDS |= {"channel", "parameter", "variable", "series", "metric", "measurement", "device", "hub", "station"}
_NAMING_WORDS = {"id", "serial", "number", "no", "mprn", "mpan", "ptid", "account", "customer", "postcode", "name"}
_UNIT_HEADINGS = {"unit", "units", "uom", "einheit"}


def plain_layout(table: Table, stamps: Stamps | None) -> tuple[Layout, int]:
    """Any table of times and values, with or without a header. It also returns the place of the first row of data."""
    head = find_head(table)
    header, sample = head.header, table.rows[head.first : head.first + _SAMPLE_ROWS]
    times = TimeColumns(table.name, header, sample, stamps)
    layout = times.fill_in(Layout("plain table", "series", (), {}, header=header, unit_in_titles=head.unit_in_titles))
    layout = with_stated_clock(layout, head.titles, sample)
    values: list[tuple[str, int]] = []
    keys: list[int] = []
    labels: list[int] = []
    unit_column = None
    for place in range(max(len(row.cells) for row in sample)):
        words = words_of(header.cell(place))
        cells = [cell for row in sample if (cell := row.cell(place)).lower() not in BLANKS][:200]
        if place in times.used or place == layout.zone_column or not cells:
            continue
        numbers = sum(map(is_number, cells))
        is_a_name = words & _NAMING_WORDS and not unit_in(header.cell(place)) and cells[0].isdecimal()
        if (numbers > len(cells) / 2 or is_number(cells[0])) and not is_a_name:
            values.append((header.cell(place) or f"column {place + 1}", place))
            continue
        (keys if words & _KEY_WORDS else labels).append(place)
        named_unit = unit_in(cells[0]) or ""
        heads_units = words & _UNIT_HEADINGS and (named_unit or is_only_a_unit(cells[0]) or words <= _UNIT_HEADINGS)
        if heads_units or (unit_column is None and place in labels and len(named_unit) > 1):
            unit_column = place
    if not values:
        raise table.error(sample[0], "no column holds numbers")
    layout = replace(layout, values=numbered(values), keys=tuple(keys), labels=tuple(labels), unit_column=unit_column)
    if heads_days(header):
        return _days_across(replace(layout, column_per_day=True), sample), head.first
    return replace(layout, default=_only_meaningful(layout)), head.first


def _only_meaningful(layout: Layout) -> str | None:
    """A load beside a temperature needs no question. With a column of units, the value is the column before it."""
    meaningful = [title for title in layout.values if kind_of(title, unit_in(title)) != "series"]
    if not meaningful and layout.unit_column is not None:
        meaningful = [title for title, place in layout.values.items() if place == layout.unit_column - 1]
    return meaningful[0] if len(meaningful) == 1 else None


def _days_across(layout: Layout, sample: list[Row]) -> Layout:
    cells = [cell.replace(",", ".") for row in sample[:500] for cell in row.cells[1:] if is_number(cell)]
    is_a_signal = all(cell.lstrip("+-")[:2] in ("0", "1", "0.", "1.") or cell.lstrip("+-")[0] == "." for cell in cells)
    if is_a_signal and sample[0].cells[0].count(":") == 2 and not layout.unit_in_titles:
        return replace(layout, name="PJM signal", kind="signal", clock=EASTERN, day_first=False)
    return layout
