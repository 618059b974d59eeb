"""ENTSO-E's day-ahead and intraday prices."""

from wattflock_controller.feeds.layouts import CENTRAL_EUROPE, Header, Layout

# The header may say CET, and the stamps still follow summer time.
_ZONES = {"utc": "UTC", "wet": "Europe/Lisbon", "eet": "Europe/Helsinki", "cet": CENTRAL_EUROPE}


def recognise(header: Header) -> Layout | None:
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
