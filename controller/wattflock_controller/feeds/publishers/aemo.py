"""AEMO's files of price and demand, for Australia's National Electricity Market."""

import re

from wattflock_controller.feeds.layouts import Header, Layout


def recognise(header: Header) -> Layout:
    demand = header.titled("totaldemand")
    return Layout(
        "AEMO",
        "price",
        time=(header["settlementdate"],),
        values={"RRP": header["rrp"], **demand},
        default="RRP",
        unit="AUD/MWh",
        load_units=dict.fromkeys(map(str.upper, demand), "MW"),
        clock="UTC+10:00",
        stamps_are_ends=True,
        day_first=True,
        keys=header.optional("region") or header.optional("regionid"),
        # A report holds several tables. Each header begins with I, and each row's third cell names its table.
        only=(2, re.escape(header.row.cell(2))) if header.row.cell(0) == "I" else None,
    )
