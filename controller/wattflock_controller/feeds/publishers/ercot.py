"""ERCOT's day-ahead settlement point prices."""

from wattflock_controller.feeds.layouts import Header, Layout, hour_s_start


def recognise(header: Header) -> Layout:
    return Layout(
        "ERCOT",
        "price",
        time=(header["delivery_date"], header["hour_ending"]),
        values={"price": header["settlement_point_price"]},
        default="price",
        unit="USD/MWh",
        clock="America/Chicago",
        day_first=False,
        key=header["settlement_point"],
        tidy=hour_s_start,
    )
