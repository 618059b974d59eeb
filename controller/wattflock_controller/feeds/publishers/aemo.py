"""AEMO's files of price and demand, for Australia's National Electricity Market."""

from wattflock_controller.feeds.layouts import Header, Layout


def recognise(header: Header) -> Layout:
    return Layout(
        "AEMO",
        "price",
        time=(header["settlementdate"],),
        values={"RRP": header["rrp"], **header.titled("totaldemand")},
        default="RRP",
        unit="AUD/MWh",
        load_units={"TOTALDEMAND": "MW"},
        clock="UTC+10:00",
        stamps_are_ends=True,
        day_first=True,
        key=header.find("region"),
    )
