"""MISO's daily reports of prices. Their hours are across the columns, and `hours_across.py` has turned them to rows."""

from wattflock_controller.feeds.layouts import Header, Layout, hour_s_start


def recognise(header: Header) -> Layout:
    return Layout(
        "MISO",
        "price",
        time=(header["date"], header["hour_ending"]),
        values={"LMP": len(header.names) - 1},
        default="LMP",
        unit="USD/MWh",
        clock="UTC-05:00",  # Eastern Standard Time, all year
        day_first=False,
        keys=(header["node_name"],),
        only=(header["value_name"], "LMP"),
        tidy=hour_s_start,
        gives_starts=True,
    )
