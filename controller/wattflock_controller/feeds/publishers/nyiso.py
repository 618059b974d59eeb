"""NYISO's exports: energy prices and ancillary service prices."""

from dataclasses import replace

from wattflock_controller.feeds.layouts import EASTERN, Header, Layout


def recognise(header: Header) -> Layout | None:
    base = Layout(
        "NYISO",
        "price",
        time=(header["time_stamp"],),
        values={},
        clock=EASTERN,
        day_first=False,
        keys=(header["name"],),
        # Day-ahead files stamp each hour's start. Real-time files are finer, and stamp each interval's end.
        stamps_are_ends_below_s=3600,
    )
    if "lbmp" in header:
        values = header.titled("lbmp", "marginal_cost_losses", "marginal_cost_congestion")
        return replace(base, values=values, default=next(iter(values)), unit="USD/MWh")
    return _ancillary_prices(header, base)


def _ancillary_prices(header: Header, base: Layout) -> Layout | None:
    capacity = [place for place, name in enumerate(header.names) if "regulation_capacity" in name]
    if not capacity:
        return None
    movement = [place for place, name in enumerate(header.names) if "regulation_movement" in name]
    return replace(
        base,
        values={title: place for title, place in header.after(-1).items() if "$" in title},
        default=header.row.cells[capacity[0]],
        unit="USD/MW",
        extras={"performance": movement[0]} if movement else {},
        same_everywhere=True,
    )
