"""ENTSO-E's day-ahead and intraday prices."""

from wattflock_controller.feeds.formats.entsoe_xml import START_HEADING
from wattflock_controller.feeds.layouts import CENTRAL_EUROPE, DURATION, Header, Layout

# The header may say CET, and the stamps still follow summer time.
_ZONES = {"utc": "UTC", "wet": "Europe/Lisbon", "eet": "Europe/Helsinki", "cet": CENTRAL_EUROPE}


def recognise(header: Header) -> Layout | None:
    if header.row.cell(0) == START_HEADING:
        return _from_xml(header)
    time = header["mtu"]
    values = header.titled("day_ahead_price", "intraday_price")
    if not values:
        return None
    return Layout(
        "ENTSO-E",
        "price",
        time=(time,),
        values=values,
        default=next(iter(values)),
        clock=next((zone for mark, zone in _ZONES.items() if mark in header.names[time]), None),
        day_first=True,
        keys=header.optional("area"),
        # Where there are two auctions, the first is the coupled one.
        only=(header["sequence"], r"\D*1?") if "sequence" in header else None,
    )


def _from_xml(header: Header) -> Layout:
    return Layout(
        "ENTSO-E",
        "price",
        time=(0,),
        values=header.titled("price"),
        clock="UTC",
        days=CENTRAL_EUROPE,
        gives_starts=True,
        day_first=False,
        keys=(header["area"],),
        extras={DURATION: header["seconds"]},
    )
