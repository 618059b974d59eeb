"""What each publisher's export looks like, and what to make of a table that is nobody's."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from ._series import Kind
from ._stamps import is_date, is_stamp
from ._table import Row, Table

_EASTERN, _CENTRAL_EUROPE = "America/New_York", "Europe/Berlin"
_ENTSOE_ZONES = {"utc": "UTC", "wet": "Europe/Lisbon", "eet": "Europe/Helsinki", "cet": _CENTRAL_EUROPE}
_CURRENCIES = {"$": "USD", "€": "EUR", "£": "GBP", "rs": "PKR"}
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
_KEY_WORDS = {"zone", "node", "region", "area", "name", "site", "meter", "location"}
_KIND_WORDS: dict[Kind, set[str]] = {
    "price": {"price", "prices", "lmp", "lbmp", "rrp", "tariff", "preis"},
    "load": {"load", "demand", "power", "consumption", "gc", "gg"},
    "signal": {"signal", "regd", "rega", "regdtest", "regatest"},
}


@dataclass(frozen=True)
class Layout:
    """Columns are given by their place in the header."""

    name: str
    kind: Kind
    time: tuple[int, ...]  # joined by a space
    values: Mapping[str, int]  # what --select may pick
    default: str | None = None
    unit: str | None = None  # if None, each value column's heading may give one
    clock: str | None = None  # the zone of stamps that name none
    days: str | None = None  # where the market's days begin, if not by that clock
    stamps_are_ends: bool = False
    day_first: bool | None = None
    key: int | None = None  # the zone or node of a row
    same_everywhere: bool = False  # so any key will do
    only: tuple[int, str] | None = None  # rows to keep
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
        if start in self.names:
            return self.names.index(start)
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


def find_layout(table: Table) -> tuple[Layout, list[Row]]:
    """The layout, and the rows of data."""
    for index, row in enumerate(table.rows[:30]):
        for recognise in (_pjm, _nyiso, _entsoe, _nord_pool, _smard, _aemo, _ercot, _caiso, _trace):
            try:
                layout = recognise(Header(row))
            except KeyError:
                continue
            if layout:
                titles = " ".join(cell for above in table.rows[:index] for cell in above.cells)
                layout = replace(layout, unit=unit_in(titles)) if layout.name == "Nord Pool" else layout
                return layout, [below for below in table.rows[index + 1 :] if below.cells != row.cells]
    return _plain(table)


def _pjm(header: Header) -> Layout | None:
    base = Layout("PJM", "price", (header["datetime_beginning_utc"],), {}, clock="UTC", days=_EASTERN, day_first=False)
    if "reg_ccp" in header:
        values, extras = header.titled("reg_ccp", "reg_pcp", "mcp"), {"performance": header["reg_pcp"]}
        only = (header["service"], "REG") if "service" in header else None
        return replace(base, values=values, default=next(iter(values)), unit="USD/MW", only=only, extras=extras)
    if "regd_hourly" in header:
        values, extras = header.titled("regd_hourly", "rega_hourly"), {"rega": header["rega_hourly"]}
        return replace(base, kind="mileage", values=values, default=next(iter(values)), extras=extras)
    values = header.titled("total_lmp", "system_energy_price", "congestion_price", "marginal_loss_price")
    only = (header["row_is_current"], "true") if "row_is_current" in header else None
    key = header.find("pnode_name")
    return (
        replace(base, values=values, default=next(iter(values)), unit="USD/MWh", key=key, only=only) if values else None
    )


def _nyiso(header: Header) -> Layout | None:
    """Day-ahead files stamp each hour's start, and real-time ones each interval's end: see `stamps_are_ends`."""
    base = Layout("NYISO", "price", (header["time_stamp"],), {}, clock=_EASTERN, day_first=False, key=header["name"])
    if "lbmp" in header:
        values = header.titled("lbmp", "marginal_cost_losses", "marginal_cost_congestion")
        return replace(base, values=values, default=next(iter(values)), unit="USD/MWh")
    capacity = next((place for place, name in enumerate(header.names) if "regulation_capacity" in name), None)
    if capacity is None:
        return None
    movement = [place for place, name in enumerate(header.names) if "regulation_movement" in name]
    extras = {"performance": movement[0]} if movement else {}
    values = {title: place for title, place in header.after(-1).items() if "$" in title}
    return replace(
        base, values=values, default=header.row.cells[capacity], unit="USD/MW", extras=extras, same_everywhere=True
    )


def _entsoe(header: Header) -> Layout | None:
    """Its header may say CET, and its stamps still follow summer time."""
    time = header["mtu"]
    clock = next((zone for mark, zone in _ENTSOE_ZONES.items() if mark in header.names[time]), None)
    values = header.titled("day_ahead_price", "intraday_price")
    layout = Layout("ENTSO-E", "price", (time,), values, clock=clock, day_first=True, key=header.find("area"))
    return replace(layout, default=next(iter(values))) if values else None


def _nord_pool(header: Header) -> Layout | None:
    hours = header["hours"]
    if not hours or header.names[hours - 1] not in ("", "date") or len(header.names) < hours + 3:
        return None

    def tidy(text: str) -> str:
        return re.sub(r"(\d\d?)\s*-\s*\d\d?$", r"\1:00", text)

    time = (hours - 1, hours)
    return Layout("Nord Pool", "price", time, header.after(hours), clock=_CENTRAL_EUROPE, day_first=True, tidy=tidy)


def _smard(header: Header) -> Layout | None:
    """Its end stamps are wrong around the clock changes, so only the starts are read."""
    names = next((pair for pair in (("datum_von", "datum_bis"), ("start_date", "end_date")) if pair[0] in header), None)
    if names is None or not any("[" in cell for cell in header.row.cells):
        return None
    values = {title: place for title, place in header.after(-1).items() if "[" in title}
    return Layout("SMARD", "series", (header[names[0]],), values, clock=_CENTRAL_EUROPE, day_first=True)


def _aemo(header: Header) -> Layout | None:
    values = {"RRP": header["rrp"], **header.titled("totaldemand")}
    layout = Layout("AEMO", "price", (header["settlementdate"],), values, "RRP", "AUD/MWh", clock="UTC+10:00")
    return replace(layout, stamps_are_ends=True, day_first=True, key=header.find("region"))


def _ercot(header: Header) -> Layout | None:
    def tidy(text: str) -> str:
        """An hour's end becomes its start here, because it is the start that a clock change skips or repeats."""
        return re.sub(r"(?: 00:00:00)? (\d\d?)(:00)*$", lambda hour: f" {(int(hour[1]) or 24) - 1}:00", text)

    time, values = (header["delivery_date"], header["hour_ending"]), {"price": header["settlement_point_price"]}
    layout = Layout("ERCOT", "price", time, values, "price", "USD/MWh", clock="America/Chicago", day_first=False)
    return replace(layout, key=header["settlement_point"], tidy=tidy)


def _caiso(header: Header) -> Layout | None:
    values = {"LMP": header["mw"] if "mw" in header else header["prc"] if "prc" in header else header["value"]}
    layout = Layout("CAISO", "price", (header["intervalstarttime_gmt"],), values, "LMP", "USD/MWh", clock="UTC")
    return replace(layout, days="America/Los_Angeles", key=header["node"], only=(header["lmp_type"], "LMP"))


def _trace(header: Header) -> Layout | None:
    if "unit_signal" in header:  # the cells of PJM's score workbook
        extras = {"delivered": header["unit_response"], "assigned": header["unit_areg"]}
        return Layout(
            "PJM score workbook",
            "trace",
            (header["time"],),
            {"signal": header["unit_signal"]},
            unit="MW",
            extras=extras,
        )
    extras = {name: header[f"{name}_w"] for name in ("base", "assigned") if f"{name}_w" in header}
    extras["delivered"] = header["delivered_w"]
    return Layout("trace", "trace", (header["time"],), {"target": header["target_w"]}, unit="W", extras=extras)


def _plain(table: Table) -> tuple[Layout, list[Row]]:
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
        time += [place for place in stamps if ":" in sample.cell(place) and place not in by_date][:1]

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
        return replace(layout, name="PJM signal", kind="signal", clock=_EASTERN, day_first=False), rows
    meaningful = [title for title in values if kind_of(title, unit_in(title)) != "series"]
    ends = bool(words[time[0]] & {"end", "ending"})
    clock = "UTC" if words[time[0]] & {"utc", "gmt"} else None
    return replace(
        layout, default=meaningful[0] if len(meaningful) == 1 else None, stamps_are_ends=ends, clock=clock
    ), rows


def _heads_days(row: Row) -> bool:
    """PJM's signal files have a column for each day."""
    titles = [cell for cell in row.cells[1:] if cell]
    return bool(titles) and all(map(is_date, titles)) and not is_stamp(row.cells[0])
