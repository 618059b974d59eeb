"""CAISO's locational marginal prices (LMP)."""

from wattflock_controller.feeds.layouts import Header, Layout


def recognise(header: Header) -> Layout:
    price = next((name for name in ("mw", "prc") if name in header), "value")
    return Layout(
        "CAISO",
        "price",
        time=(header["intervalstarttime_gmt"],),
        values={"LMP": header[price]},
        default="LMP",
        unit="USD/MWh",
        clock="UTC",
        days="America/Los_Angeles",
        keys=(header["node"],),
        only=(header["lmp_type"], "LMP"),
    )
