"""ERCOT's settlement point prices: by the hour a day ahead, and by the quarter of an hour in real time."""

from wattflock_controller.feeds.layouts import Header, Layout, Periods, hour_s_start


def recognise(header: Header) -> Layout:
    real_time = "delivery_interval" in header
    price = header["settlement_point_price"]
    return Layout(
        "ERCOT",
        "price",
        time=(header["delivery_date"], header["delivery_hour" if real_time else "hour_ending"]),
        values={"price": price},
        default="price",
        unit="USD/MWh",
        clock="America/Chicago",
        day_first=False,
        keys=(header["settlement_point_name" if real_time else "settlement_point"],),
        labels=header.optional("settlement_point_type"),
        periods=Periods(header["delivery_interval"], 900) if real_time else None,
        tidy=hour_s_start,
        gives_starts=True,
    )
