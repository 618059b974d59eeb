"""What each publisher's export looks like."""

import re
from dataclasses import replace

from .layouts import EASTERN, Header, Layout, hour_s_start, unit_in
from .plain import plain_layout
from .table import Row, Table

_CENTRAL_EUROPE = "Europe/Berlin"
_ENTSOE_ZONES = {"utc": "UTC", "wet": "Europe/Lisbon", "eet": "Europe/Helsinki", "cet": _CENTRAL_EUROPE}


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
    return plain_layout(table)


def _pjm(header: Header) -> Layout | None:
    base = Layout("PJM", "price", (header["datetime_beginning_utc"],), {}, clock="UTC", days=EASTERN, day_first=False)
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
    base = Layout("NYISO", "price", (header["time_stamp"],), {}, clock=EASTERN, day_first=False, key=header["name"])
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
    # Where there are two auctions, the first is the coupled one.
    only = (header["sequence"], r"\D*1?") if "sequence" in header else None
    return replace(layout, default=next(iter(values)), only=only) if values else None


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
    time, values = (header["delivery_date"], header["hour_ending"]), {"price": header["settlement_point_price"]}
    layout = Layout("ERCOT", "price", time, values, "price", "USD/MWh", clock="America/Chicago", day_first=False)
    return replace(layout, key=header["settlement_point"], tidy=hour_s_start)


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
