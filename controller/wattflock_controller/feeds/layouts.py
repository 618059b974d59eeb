"""Where a table keeps its times and values, and what its headings say of them."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import chain, count
from typing import NamedTuple

from .rows import Row
from .series import Kind
from .units import words_apart

EASTERN = "America/New_York"
CENTRAL_EUROPE = "Europe/Berlin"
DURATION = "duration_s"  # an extra of this name gives each interval's length, which is otherwise inferred
_KIND_WORDS: dict[Kind, set[str]] = {
    "price": {"price", "prices", "lmp", "lbmp", "rrp", "tariff", "preis", "mcp", "marketprice"},
    "load": {"load", "demand", "power", "consumption", "gc", "gg"},
    "signal": {"signal", "regd", "rega", "regdtest", "regatest"},
}


class Periods(NamedTuple):
    """A column that numbers the intervals since the stamp, which gives only a day or an hour."""

    column: int
    step_s: float
    first: int = 1


@dataclass(frozen=True)
class Layout:
    """How to read one kind of file. Columns are given by their place in the header."""

    name: str
    kind: Kind
    time: tuple[int, ...]  # joined by a space
    values: Mapping[str, int]  # what --select may pick
    default: str | None = None
    unit: str | None = None  # if None, each value column's heading may give one
    unit_above_header: bool = False  # a title above the header gives the unit
    unit_in_titles: str | None = None  # for want of a better one
    unit_column: int | None = None
    load_units: Mapping[str, str] = field(default_factory=dict)  # for loads among prices, by heading in capitals
    clock: str | None = None  # the zone of stamps that name none
    days: str | None = None  # where the market's days begin, if not by that clock
    usual_clock: str | None = None  # in place of `clock`, unless the user gives a zone with the same winter time
    zone_abbreviation: str | None = None  # such as EST, which may or may not mean that summer time is left out
    zone_column: int | None = None  # names the offset of each row's stamp
    periods: Periods | None = None
    gives_starts: bool = False  # `tidy` and `periods` make each stamp a start, whatever the user says
    stamps_are_ends: bool = False
    stamps_are_ends_below_s: float | None = None  # they are ends only in a file whose usual step is shorter than this
    column_per_day: bool = False  # each value column is headed by a date, and the rows are times of day
    day_first: bool | None = None
    keys: tuple[int, ...] = ()  # such as the zone or the node of a row. One name in each must be chosen
    labels: tuple[int, ...] = ()  # other text, which must be chosen from only if stamps repeat
    same_everywhere: bool = False  # so any key will do
    only: tuple[int, str] | None = None  # a column, and a pattern for the rows to keep
    extras: Mapping[str, int] = field(default_factory=dict)
    header: Row = field(default_factory=lambda: Row(0, []))  # of a plain table
    tidy: Callable[[str], str] = str  # makes a plain stamp of the time columns


class Header:
    def __init__(self, row: Row) -> None:
        self.row = row
        self.names = [column_name(cell) for cell in row.cells]

    def __contains__(self, start: str) -> bool:
        return self.find(start) is not None

    def __getitem__(self, start: str) -> int:
        if (place := self.find(start)) is None:
            raise KeyError(start)
        return place

    def find(self, start: str) -> int | None:
        """The column of that name, or else the first whose name starts so."""
        run_together = [name.replace("_", "") for name in self.names]
        if start.replace("_", "") in run_together:
            return run_together.index(start.replace("_", ""))
        return next((place for place, name in enumerate(self.names) if name.startswith(f"{start}_")), None)

    def titled(self, *starts: str) -> dict[str, int]:
        return {self.row.cells[self[start]]: self[start] for start in starts if start in self}

    def after(self, place: int) -> dict[str, int]:
        return numbered((cell, index) for index, cell in enumerate(self.row.cells) if index > place and cell)

    def optional(self, start: str) -> tuple[int, ...]:
        return (self[start],) if start in self else ()


def column_name(cell: str) -> str:
    """Lower case with underscores, so that "Capacity (kWh)" is capacity_kwh."""
    return "_".join(re.findall(r"[a-z0-9]+", cell.lower()))


def words_of(heading: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", words_apart(heading).lower()))


def numbered(columns: Iterable[tuple[str, int]]) -> dict[str, int]:
    """By their headings. A heading that is repeated gets a number, so that --select can tell them apart."""
    found: dict[str, int] = {}
    for title, place in columns:
        names = (f"{title} #{number}" for number in count(2))
        found[next(name for name in chain([title], names) if name not in found)] = place
    return found


def kind_of(title: str, unit: str | None) -> Kind:
    words = words_of(title) | set(column_name(title).split("_"))
    if "ace" in words:
        return "series"
    if unit:
        return "price" if "/" in unit else "load"
    return next((kind for kind, known in _KIND_WORDS.items() if words & known), "series")


def hour_s_start(text: str) -> str:
    """From a date and an hour's end. It is the start that a clock change skips or repeats."""
    return re.sub(r"(?: 00:00:00)? (\d\d?)(:00)*$", lambda hour: f" {(int(hour[1]) or 24) - 1}:00", text)
