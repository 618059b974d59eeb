"""The one way in for time series: signals, prices, loads and traces."""

import math
import os
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import UTC, datetime, timezone, tzinfo
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wattflock_controller.foundation.arrays import Floats
from wattflock_protocols import InputError

from .files import read_tables
from .layouts import Layout, kind_of, unit_in
from .publishers import find_layout
from .series import Kind, Series
from .stamps import Moments, StampError, evident_day_first, find_zone, read_stamps
from .table import Row, Table

_RUN = 6  # steps


def read_series(
    path: str | os.PathLike[str],
    *,
    select: str | None = None,
    timezone: str | None = None,
    day_first: bool | None = None,
) -> Series:
    """Read a market's export, or any plain table of time and value.

    `select` picks a zone, a node or a column, or one of each with a comma between. `timezone` says where days
    begin, and is also the clock of stamps that name none, unless their publisher's is known. `day_first` settles
    a date such as 01/02/2024.
    """
    return series_of(read_tables(Path(path)), str(path), select, timezone, day_first)


def series_of(
    tables: list[Table], source: str, select: str | None, timezone: str | None, day_first: bool | None
) -> Series:
    parts = [_Part(table, *find_layout(table)) for table in tables]
    _check_alike([(part.table, (part.layout.name, part.layout.kind, part.layout.unit)) for part in parts])
    reading = _Reading(source, parts[0].layout, timezone)
    reading.choose(parts, select)
    stamped = [(part, part.stamps()) for part in parts if part.rows]
    order = reading.day_order([text for _, texts in stamped for text in texts], day_first)
    try:
        reading.add_all(stamped, order)
    except _NoSummerTimeError:
        reading.use_standard_time()
        reading.add_all(stamped, order)
    return reading.series()


class _NoSummerTimeError(Exception):
    """There is a value in an hour that summer time skips."""


def _check_alike(traits: list[tuple[Table, object]]) -> None:
    for table, trait in traits:
        if trait != traits[0][1]:
            raise InputError(
                f"{table.name} differs from {traits[0][0].name} in layout or unit. Give them one at a time"
            )


@dataclass
class _Part:
    """One file or sheet."""

    table: Table
    layout: Layout
    rows: list[Row]

    def drop_unwanted_rows(self) -> None:
        if self.layout.only:
            place, pattern = self.layout.only
            wanted = re.compile(pattern, re.IGNORECASE)
            self.rows = [row for row in self.rows if wanted.fullmatch(row.cell(place))]

    def stamps(self) -> list[str]:
        time = self.layout.time
        tidy = self.layout.tidy
        if len(time) == 1:
            return [tidy(row.cell(time[0])) for row in self.rows]
        return [tidy(" ".join(map(row.cell, time))) for row in self.rows]


@dataclass
class _Reading:
    source: str
    layout: Layout
    timezone: str | None
    column: str = ""
    key: str | None = None
    moments: Moments = field(default_factory=lambda: Moments([]))
    offsets_s: set[float] = field(default_factory=set)
    samples: dict[float, tuple[float, ...]] = field(default_factory=dict)  # the value, and then the extras
    notes: list[str] = field(default_factory=list)
    by_days: bool = False
    standard_time: bool = False
    stamps_are_ends: bool = False

    def choose(self, parts: list[_Part], select: str | None) -> None:
        """Settle on one key and one column, and drop the other rows."""
        layout = self.layout
        if not any(part.rows for part in parts):
            raise InputError(f"{self.source} has a header, and no rows")
        if not layout.values:
            raise InputError(f"{self.source} has no heading for its values")
        for part in parts:
            part.drop_unwanted_rows()
        cells = {row.cell(part.layout.key) for part in parts if part.layout.key is not None for row in part.rows}
        spellings = {key: _folded(key) for key in sorted(cells, reverse=True) if key}
        keys = set({folded: key for key, folded in spellings.items()}.values())
        any_key_will_do = len(keys) == 1 or (bool(keys) and layout.same_everywhere)
        self.key = min(keys) if any_key_will_do else None
        column = layout.default
        for name in self._selected(select, {*keys, *layout.values}):
            if name in keys:
                self.key = name
            else:
                column = name
        self.by_days = layout.column_per_day and column is None
        if keys and self.key is None:
            raise InputError(f"{self.source} has {len(keys)} zones or nodes. Pick one with --select: {_listed(keys)}")
        if column is None and len(layout.values) > 1 and not self.by_days:
            count = len(layout.values)
            raise InputError(
                f"{self.source} has {count} value columns. Pick one with --select: {_listed(layout.values)}"
            )
        chosen = _folded(self.key or "")
        self.column = column or next(iter(layout.values))
        for part in parts:
            if part.layout.key is not None and keys:
                part.rows = [row for row in part.rows if spellings.get(row.cell(part.layout.key)) == chosen]

    def _selected(self, select: str | None, names: set[str]) -> list[str]:
        """The keys and columns that `select` picks. A comma separates two of them, unless it is part of a name."""
        if not select:
            return []
        selected = []
        for wanted in [select] if _matches(select, names) else select.split(","):
            found = _matches(wanted.strip(), names)
            if len(found) != 1:
                options = _listed(found or names)
                raise InputError(f"{self.source}: --select {wanted!r} fits {len(found) or 'none'} of: {options}")
            selected.append(found[0])
        return selected

    def day_order(self, texts: list[str], asked: bool | None) -> bool:
        texts = list(self.layout.values) if self.layout.column_per_day else texts
        for order in (asked, evident_day_first(texts), self.layout.day_first):
            if order is not None:
                return order
        raise InputError(
            f"{self.source}: in {texts[-1]!r}, is the day or the month first? Give --day-first or --month-first"
        )

    def use_standard_time(self) -> None:
        self.notes.append("It has values in an hour that summer time skips, so it is read in standard time all year.")
        self.standard_time = True
        self.samples = {}

    def add_all(self, stamped: list[tuple[_Part, list[str]]], day_first: bool) -> None:
        conventions: list[tuple[Table, object]] = []
        for part, texts in stamped:
            self._add(part, texts, day_first)
            self.stamps_are_ends = _stamps_are_ends(part.layout, self.moments)
            conventions.append((part.table, self.stamps_are_ends))
            _check_alike([conventions[0], conventions[-1]])

    def _add(self, part: _Part, texts: list[str], day_first: bool) -> None:
        table = part.table
        layout = part.layout
        if not self.by_days and self.column not in layout.values:
            raise InputError(f"{table.name} has no column {self.column!r}")
        for title in layout.values if self.by_days else [self.column]:
            place = layout.values[title]
            values = [table.number(row, place, title) for row in part.rows]
            try:
                seconds = self._seconds(texts, values, title, day_first)
            except StampError as error:
                raise table.error(part.rows[error.index], str(error)) from None
            for row, text, moment_s, value in zip(part.rows, texts, seconds, values, strict=True):
                extras = (table.number(row, place, name) for name, place in layout.extras.items())
                sample = tuple(math.nan if number is None else number for number in (value, *extras))
                known = self.samples.get(moment_s, sample) if moment_s is not None else sample
                # One day's closing midnight is the next day's first row, and exports overlap.
                if known[0] != value and value is not None and not math.isnan(known[0]) and not self.by_days:
                    hint = (
                        "" if self._clock_name or not self.moments.dated else " If its clock changes, give --timezone."
                    )
                    raise table.error(row, f"{text} comes twice, with {known[0]:g} and {value:g}.{hint}")
                if moment_s is not None and (value is not None or moment_s not in self.samples):
                    self.samples[moment_s] = sample

    def series(self) -> Series:
        stamps_s = np.array(sorted(self.samples))
        table = np.array([self.samples[moment_s] for moment_s in stamps_s.tolist()]).reshape(
            len(stamps_s), -1 if len(stamps_s) else 1
        )
        present = ~np.isnan(table[:, 0])
        if present.sum() < 2:
            raise InputError(f"{self.source}: {self.column} needs at least two rows of a time and a value")
        if not present.all():
            self.notes.append(f"{(~present).sum()} of its rows have no value.")
        layout = self.layout
        ends = self.stamps_are_ends
        duration_s = _durations_s(-stamps_s[::-1])[::-1] if ends else _durations_s(stamps_s)
        kind, unit = self._kind_and_unit(table[present, 0])
        clock_known = bool(self._clock_name or self.moments.zone_given or not self.moments.dated)
        if not clock_known:
            self.notes.append("Its stamps name no zone, and are taken as UTC. Give --timezone if they are local.")
        return Series(
            source=self.source,
            layout=layout.name,
            kind=kind,
            name="signal" if self.by_days else ", ".join(filter(None, (self.key, self.column))),
            unit=unit,
            start_s=(stamps_s - duration_s * ends)[present],
            duration_s=duration_s[present],
            values=table[present, 0],
            dated=self.moments.dated,
            timezone=self.timezone or layout.days or layout.clock or self._fixed_offset(),
            clock_known=clock_known,
            extras={name: table[present, 1 + place] for place, name in enumerate(layout.extras)},
            notes=tuple(dict.fromkeys(self.notes)),
        )

    def _kind_and_unit(self, values: Floats) -> tuple[Kind, str | None]:
        if load_unit := self.layout.load_units.get(self.column.upper()):
            return "load", load_unit
        unit = self.layout.unit or unit_in(self.column)
        kind = self.layout.kind
        if kind == "series":
            kind = kind_of(self.column, unit)
        if kind == "series" and not self.moments.dated and np.abs(values).max() <= 1.05:
            kind = "signal"
        return kind, unit

    @property
    def _clock_name(self) -> str | None:
        return self.layout.clock or self.timezone

    def _seconds(self, texts: list[str], values: list[float | None], title: str, day_first: bool) -> list[float | None]:
        zone = find_zone(self.timezone or "UTC") and find_zone(self._clock_name or "UTC")
        zone = _standard_time(zone) if self.standard_time else zone
        self.moments = read_stamps(texts, zone, day_first=day_first)
        if self.layout.column_per_day and not self.moments.dated:
            (midnight_s,) = read_stamps([title], zone, day_first=day_first).seconds
            self.moments = Moments([(midnight_s or 0) + (moment_s or 0) for moment_s in self.moments.seconds])
        stamped_values = zip(self.moments.seconds, values, strict=True)
        if any(moment_s is None and value is not None for moment_s, value in stamped_values):
            raise _NoSummerTimeError
        self.offsets_s |= self.moments.offsets_s
        return self.moments.seconds

    def _fixed_offset(self) -> str | None:
        if len(self.offsets_s) != 1:
            return None
        minutes = round(next(iter(self.offsets_s)) / 60)
        return f"UTC{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"


def _stamps_are_ends(layout: Layout, moments: Moments) -> bool:
    if layout.stamps_are_ends or layout.stamps_are_ends_below_s is None:
        return layout.stamps_are_ends
    steps_s = np.diff(sorted(set(filter(None, moments.seconds))))
    return len(steps_s) > 0 and bool(np.median(steps_s) < layout.stamps_are_ends_below_s)


def _standard_time(zone: tzinfo) -> tzinfo:
    offsets = [datetime(2020, month, 1, tzinfo=UTC).astimezone(zone).utcoffset() for month in (1, 7)]
    return timezone(min(offset for offset in offsets if offset is not None))


def _durations_s(starts_s: Floats) -> Floats:
    """Each lasts until the next, unless that is well beyond the usual step there. Then the rest is a gap."""
    steps_s = np.diff(starts_s)
    usual_s = np.sort(steps_s)[(len(steps_s) - 1) // 2]
    # A longer step is the usual one only within a run of such, so that a few gaps in a row are still gaps.
    shortest_s = sliding_window_view(np.pad(steps_s, _RUN - 1), _RUN).min(axis=1)
    longest_s = np.maximum(sliding_window_view(shortest_s, _RUN).max(axis=1), usual_s)
    before_s = np.append(usual_s, longest_s[:-1])
    durations_s = np.where(steps_s < 1.5 * longest_s, steps_s, np.minimum(before_s, longest_s))
    return np.append(durations_s, min(np.median(steps_s[-5:]), longest_s[-1]))


def _matches(wanted: str, names: Collection[str]) -> list[str]:
    """The exact name, or else those that start so, or else those that contain it, in any case."""
    wanted = wanted.casefold()
    for fits in (str.__eq__, str.startswith, str.__contains__):
        if found := [name for name in sorted(names) if fits(name.casefold(), wanted)]:
            return found
    return []


def _folded(key: str) -> str:
    """So that one zone, typed in two ways, is not taken for two."""
    return unicodedata.normalize("NFKC", key).casefold().rstrip(". ")


def _listed(names: Collection[str]) -> str:
    shown = sorted(names)[:30]
    return ", ".join(shown) + (f", and {len(names) - len(shown)} more" if len(names) > len(shown) else "")
