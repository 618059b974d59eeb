"""Nord Pool's day-ahead prices, with a column for each area."""

import re

from wattflock_controller.feeds.layouts import CENTRAL_EUROPE, Header, Layout


def recognise(header: Header) -> Layout | None:
    hours = header["hours"]
    follows_a_date = hours > 0 and header.names[hours - 1] in ("", "date")
    has_several_areas = len(header.names) >= hours + 3
    if not (follows_a_date and has_several_areas):
        return None
    return Layout(
        "Nord Pool",
        "price",
        time=(hours - 1, hours),
        values=header.after(hours),
        unit_above_header=True,
        clock=CENTRAL_EUROPE,
        day_first=True,
        tidy=_start_of_hours,
        gives_starts=True,
    )


def _start_of_hours(text: str) -> str:
    """The stamp, with a range of hours such as "13 - 14" changed to "13:00"."""
    return re.sub(r"(\d\d?)\s*-\s*\d\d?$", r"\1:00", text)
