"""Where a table keeps its times and values, and what its headings say of them."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from .series import Kind
from .table import Row

EASTERN = "America/New_York"
CENTRAL_EUROPE = "Europe/Berlin"
_CURRENCIES = {"$": "USD", "€": "EUR", "£": "GBP", "rs": "PKR"}
_KIND_WORDS: dict[Kind, set[str]] = {
    "price": {"price", "prices", "lmp", "lbmp", "rrp", "tariff", "preis"},
    "load": {"load", "demand", "power", "consumption", "gc", "gg"},
    "signal": {"signal", "regd", "rega", "regdtest", "regatest"},
}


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
    load_units: Mapping[str, str] = field(default_factory=dict)  # for loads among prices, by heading in capitals
    clock: str | None = None  # the zone of stamps that name none
    days: str | None = None  # where the market's days begin, if not by that clock
    stamps_are_ends: bool = False
    stamps_are_ends_below_s: float | None = None  # they are ends only in a file whose usual step is shorter than this
    column_per_day: bool = False  # each value column is headed by a date, and the rows are times of day
    day_first: bool | None = None
    key: int | None = None  # the zone or node of a row
    same_everywhere: bool = False  # so any key will do
    only: tuple[int, str] | None = None  # a column, and a pattern for the rows to keep
    extras: Mapping[str, int] = field(default_factory=dict)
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
        return {cell: index for index, cell in enumerate(self.row.cells) if index > place and cell}


def column_name(cell: str) -> str:
    """Lower case with underscores, so that "Capacity (kWh)" is capacity_kwh."""
    return "_".join(re.findall(r"[a-z0-9]+", cell.lower()))


def unit_in(text: str) -> str | None:
    text = re.sub(r"\b([km])[ _]w", r"\1w", text.lower()).replace("_per_", "/").replace(" per ", "/")
    if minor := re.search(r"(?:¢|(?<![a-z])(?:c|cts?|cents?|p|pence|paisa|[oöø]re))[ _/]+([mk])wh", text):
        return "cents/kWh" if minor[1] == "k" else "cents/MWh"
    if price := re.search(r"(\$|€|£|(?<![a-z])(?:rs|[a-z]{3}))\s*/\s*([mk])wh", text):
        per = "kWh" if price[2] == "k" else "MWh"
        return f"{_CURRENCIES.get(price[1], price[1].upper())}/{per}"
    if plain := re.search(r"(?<![a-z])(k|m|)w(h?)(?![a-z])", text):
        prefix = "/" if "price" in text else ""
        return f"{prefix}{plain[1].replace('m', 'M')}W{plain[2]}"
    return None


def kind_of(title: str, unit: str | None) -> Kind:
    words = set(column_name(title).split("_"))
    if "ace" in words:
        return "series"
    if unit:
        return "price" if "/" in unit else "load"
    return next((kind for kind, known in _KIND_WORDS.items() if words & known), "series")


def hour_s_start(text: str) -> str:
    """From a date and an hour's end. It is the start that a clock change skips or repeats."""
    return re.sub(r"(?: 00:00:00)? (\d\d?)(:00)*$", lambda hour: f" {(int(hour[1]) or 24) - 1}:00", text)
