"""The one way in for time series: signals, prices, loads and traces."""

import os
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Floats
from wattflock_protocols import InputError

from . import running_total
from .files import read_tables, within_memory
from .layouts import DURATION, Header, Layout, kind_of, words_of
from .options import ReadOptions, Stamps
from .publishers import find_layout
from .samples import Part, Samples, read_samples
from .selection import Selection, select
from .series import Kind, Series
from .stamps import evident_day_first, find_zone, parse_stamp, seems_year_first
from .table import DecimalMark, Table
from .timeline import Timeline, check_alike, durations_s, timeline_of
from .units import RUPEES, currency_in, dollars_of, given_unit, rupees_of, unit_in

NO_UNIT = "It names no unit"

_MISSING_MARKERS = (-9999, -99_999, -999_999)  # which loggers write for a reading that they lack
_GENERIC_TITLES = {"value", "state", "reading", "wert", "valeur"}


class _Intervals(NamedTuple):
    start_s: Floats
    duration_s: Floats
    numbers: Floats  # a row for each: the value, and then the extras


def read_series(
    path: str | os.PathLike[str],
    *,
    select: str | None = None,
    timezone: str | None = None,
    day_first: bool | None = None,
    unit: str | None = None,
    stamps: Stamps | None = None,
    running_total: bool | None = None,
    decimal_mark: DecimalMark | None = None,
) -> Series:
    """Read a market's export, or any plain table of time and value. The series' `notes` say what was assumed.

    `select` picks a zone, a node or a column, or one of each with a comma between. `timezone` says where days
    begin, and is also the clock of stamps that name none, unless their publisher's is known. `day_first` settles
    a date such as 01/02/2024. `unit` replaces the file's own. `stamps` says whether each stamp is the start or the
    end of its interval. `running_total` says whether the values are a meter's register. `decimal_mark` settles a
    number such as 1.050.
    """
    return read_with(Path(path), ReadOptions(select, timezone, day_first, unit, stamps, running_total, decimal_mark))


def read_with(path: Path, options: ReadOptions) -> Series:
    return series_of(read_tables(path), str(path), options)


def series_of(tables: list[Table], source: str, options: ReadOptions) -> Series:
    with within_memory(source):
        parts = _parts([replace(table, decimal_mark=options.decimal_mark) for table in tables], options)
        check_alike([(part.table, (part.layout.name, part.layout.kind, part.layout.unit)) for part in parts])
        selection = _select(source, parts, options.select)
        samples = _samples(source, parts, selection, options)
        return _series(source, parts, selection, timeline_of(samples, options), options)


def _parts(tables: list[Table], options: ReadOptions) -> list[Part]:
    """A workbook may have a sheet of notes beside its data."""
    parts, errors = [], []
    for table in tables:
        try:
            parts.append(Part(*find_layout(table, options.stamps)))
        except InputError as error:
            if ", sheet " not in table.name or "no row has a time" not in str(error):
                raise
            errors.append(error)
    if not parts:
        raise errors[0]
    return parts


def _select(source: str, parts: list[Part], wanted: str | None) -> Selection:
    layout = parts[0].layout
    if all(part.first >= len(part.table.rows) for part in parts):
        raise InputError(f"{source} has a header, and no rows")
    if not layout.values:
        raise InputError(f"{source} has no heading for its values")
    named_rows = (
        tuple(map(row.cell, columns))
        for part in parts
        if (columns := part.layout.keys + (part.layout.labels if wanted else ()))
        for row, stamp in part.stamped()
        if any(map(str.isdigit, stamp))
    )
    selection = select(source, layout, named_rows, wanted)
    for part in parts:
        if selection.names:
            part.keeps = selection.keeps(part.layout)
        if selection.column and selection.column not in part.layout.values:
            raise InputError(f"{part.table.name} has no column {selection.column!r}")
    return selection


def _samples(source: str, parts: list[Part], selection: Selection, options: ReadOptions) -> list[Samples]:
    day_first = _day_order(source, parts, options.day_first)
    zone = find_zone(options.timezone) if options.timezone else None
    samples = []
    for part in parts:
        for title in [selection.column] if selection.column else part.layout.values:
            found = read_samples(part, title, day_first, zone, (options.first, options.last))
            if part.layout.column_per_day and not found.dated and (day := parse_stamp(title, day_first)):
                found = found._replace(wall_s=found.wall_s + day[0], dated=True)
            samples.append(found)
    return samples


def _day_order(source: str, parts: list[Part], asked: bool | None) -> bool:
    if asked is not None:
        return asked
    layout = parts[0].layout

    def texts() -> Iterable[str]:
        return layout.values if layout.column_per_day else (text for part in parts for _, text in part.stamped())

    if doubtful := seems_year_first(texts()):
        raise InputError(
            f"{source}: {doubtful!r} seems to begin with the year. If it does, write the years with four digits. "
            "If it does not, give --day-first or --month-first"
        )
    evident = evident_day_first(texts())
    if isinstance(evident, bool):
        return evident
    if layout.day_first is None:
        raise InputError(f"{source}: in {evident!r}, is the day or the month first? Give --day-first or --month-first")
    return layout.day_first


def _series(source: str, parts: list[Part], selection: Selection, timeline: Timeline, options: ReadOptions) -> Series:
    layout, title = parts[0].layout, selection.column or ""
    present = ~np.isnan(timeline.numbers[:, 0])
    if present.sum() < 2:
        raise InputError(f"{source}: {title or 'it'} needs at least two rows of a time and a value")
    notes = [*timeline.notes, *([] if present.all() else [f"{(~present).sum()} of its rows have no value."])]
    notes += [note for part in parts for note in part.table.notes]
    name = ", ".join((*selection.names.values(), title)) if title else "signal" if layout.kind == "signal" else "value"
    zone = options.timezone or layout.days or layout.clock or layout.usual_clock or timeline.fixed_offset
    unit = given_unit(options.unit) if options.unit else _stated_unit(source, parts, title, name, notes)
    kind = _kind(layout, name if words_of(title) <= _GENERIC_TITLES else title, unit, given=bool(options.unit))
    if kind == "series" and not timeline.dated and np.abs(timeline.numbers[present, 0]).max() <= 1.05:
        kind = "signal"
    unit = _completed(unit, kind, title, zone, notes)
    is_bare_dollar = not (options.unit or layout.unit) and re.search(r"(?i)(?<!us)(?<!us )(\$|dollar)", title)
    if unit and unit.startswith("USD/") and is_bare_dollar and (code := dollars_of(zone)):
        notes.append(f"Its dollars are taken to be {code}, by its time zone. If they are not, give --unit {unit}.")
        unit = f"{code}{unit[3:]}"
    if markers := int(np.isin(timeline.numbers[:, 0], _MISSING_MARKERS).sum()):
        notes.append(f"{markers} values such as -9999 are read as numbers. If they mark gaps, blank them.")
    intervals = _intervals(source, title, kind, unit, timeline, options, notes)
    extras = {extra: intervals.numbers[:, 1 + place] for place, extra in enumerate(layout.extras)}
    duration_s = extras.pop(DURATION, intervals.duration_s)
    if DURATION in layout.extras and (np.diff(intervals.start_s) < duration_s[:-1]).any():
        raise InputError(f"{source} has intervals that overlap. Give its files one at a time")
    return Series(
        source=source,
        layout=layout.name,
        kind=kind,
        name=name,
        unit=unit,
        start_s=intervals.start_s,
        duration_s=duration_s,
        values=intervals.numbers[:, 0],
        dated=timeline.dated,
        timezone=zone,
        clock_known=timeline.clock_known,
        extras=extras,
        notes=tuple(dict.fromkeys(notes)),
    )


def _stated_unit(source: str, parts: list[Part], title: str, name: str, notes: list[str]) -> str | None:
    """By the publisher, the heading, a column of units, a title above the header, or the name of a sensor."""
    layout = parts[0].layout
    if unit := layout.load_units.get(title.upper()) or layout.unit or unit_in(title):
        return f"{_stated_currency(parts[0])}{unit}" if unit.startswith("/") else unit
    columns = [(part, part.layout.unit_column) for part in parts]
    cells = {row.cell(at) for part, at in columns if at is not None for row in part.rows()} - {""}
    if len(units := {unit_in(cell) or cell for cell in cells}) > 1:
        raise InputError(f"{source} has values in {' and '.join(sorted(units)[:5])}. Pick one with --select")
    if cells and not unit_in(min(cells)):
        raise InputError(
            f"{source} is in {min(cells)!r}, which is no power, energy or price. If it is one, give --unit"
        )
    if not cells and (unit := layout.unit_in_titles):
        notes.append(f"Its unit, {unit}, is taken from a title. If that is wrong, give --unit.")
        return unit
    in_name = unit_in(name) if words_of(title) <= _GENERIC_TITLES else None
    return units.pop() if units else in_name if in_name != "W" else None


def _stated_currency(part: Part) -> str:
    """It is empty unless a column of currencies names just one."""
    header = Header(part.table.rows[max(part.first - 1, 0)])
    if "currency" not in header:
        return ""
    place = header["currency"]
    codes = {currency_in(cell) or "" for cell in {row.cell(place) for row in part.rows()} if cell}
    return codes.pop() if len(codes) == 1 else ""


def _kind(layout: Layout, title: str, unit: str | None, *, given: bool) -> Kind:
    if title.upper() in layout.load_units:
        return "load"
    return kind_of(title, unit) if layout.kind == "series" or (given and layout.kind == "load") else layout.kind


def _completed(unit: str | None, kind: Kind, title: str, zone: str | None, notes: list[str]) -> str | None:
    """With a note of whatever is assumed, here or by the commands that use the series."""
    if unit is None and kind == "price" and (currency := currency_in(title)):
        notes.append(
            "It does not say what energy its prices are for, so MWh is assumed. If that is wrong, give --unit."
        )
        unit = f"{currency}/MWh"
    if unit is None and kind in ("price", "load", "series"):
        uses = {"price": "its prices are for a MWh", "load": "it is in kW"}
        assumed = uses.get(kind, "a load is in kW, and a price is for a MWh")
        notes.append(f"{NO_UNIT}, so it is assumed that {assumed}. If that is wrong, give --unit.")
    if unit and unit.startswith(f"{RUPEES}/"):
        code = rupees_of(zone)
        said = f"are taken to be {code}, by its time zone" if code else "may be of several countries"
        notes.append(f"Its rupees {said}. To name the currency, give --unit, such as INR{unit[2:]}.")
        return f"{code or RUPEES}{unit[2:]}"
    return unit


def _intervals(
    source: str, title: str, kind: Kind, unit: str | None, timeline: Timeline, options: ReadOptions, notes: list[str]
) -> _Intervals:
    stamps_s, numbers = timeline.seconds, timeline.numbers
    present = ~np.isnan(numbers[:, 0])
    is_total: bool | str | None = options.running_total
    is_energy = kind == "load" and bool(unit and unit.endswith("Wh"))
    if is_total and unit and not is_energy:
        raise InputError(f"{source}: {title} is in {unit}, and only an energy can be a running total. Give --unit")
    if is_total is None and timeline.dated and (is_energy or (unit is None and kind in ("load", "series"))):
        is_total = running_total.is_running_total(title, stamps_s[present], numbers[present, 0], is_energy=is_energy)
    if is_total == "unsure" or (is_total and not unit):
        raise InputError(
            f"{source}: is {title} a running total, such as a meter's register? "
            f"Give --running-total{'' if unit else ' and --unit'}, or --no-running-total"
        )
    if is_total:
        start_s, duration_s, energy, unknown = running_total.differenced(stamps_s[present], numbers[present, 0])
        if not len(energy):
            raise InputError(f"{source}: {title} only falls, so it is no running total")
        resets = f" It falls or starts again {unknown} times, and those intervals are gaps." if unknown else ""
        notes.append(f"{title} is a running total, so each value is the rise until the next reading.{resets}")
        return _Intervals(start_s, duration_s, energy[:, None])
    ends = timeline.stamps_are_ends
    duration_s = durations_s(-stamps_s[::-1])[::-1] if ends else durations_s(stamps_s)
    return _Intervals((stamps_s - duration_s * ends)[present], duration_s[present], numbers[present])
