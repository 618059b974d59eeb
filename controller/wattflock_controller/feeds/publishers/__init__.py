"""What each publisher's export looks like, with one file for each market.

Each file has a function `recognise`, which takes a row that may be the header and returns the file's `Layout`. If the
row is not that publisher's header, the function returns None, or lets `header[name]` raise its KeyError.
"""

from collections.abc import Callable
from dataclasses import replace

from wattflock_controller.feeds.hours_across import unpivoted
from wattflock_controller.feeds.layouts import Header, Layout
from wattflock_controller.feeds.long_form import long_form
from wattflock_controller.feeds.options import Stamps
from wattflock_controller.feeds.plain import plain_layout
from wattflock_controller.feeds.table import Table
from wattflock_controller.feeds.units import unit_in

from . import aemo, caiso, entsoe, ercot, miso, nord_pool, nyiso, pjm, smard, traces

# The first one that recognises a row wins.
_RECOGNISERS: tuple[Callable[[Header], Layout | None], ...] = (
    pjm.recognise,
    nyiso.recognise,
    entsoe.recognise,
    nord_pool.recognise,
    smard.recognise,
    aemo.recognise,
    ercot.recognise,
    caiso.recognise,
    miso.recognise,
    traces.recognise,
)
_HEADER_WITHIN_ROWS = 30


def find_layout(table: Table, stamps: Stamps | None) -> tuple[Table, Layout, int]:
    """The table with a row for each time, its layout, and the place of its first row of data.

    A table that is no publisher's is read as a plain table.
    """
    table = unpivoted(long_form(table))
    for index, row in enumerate(table.rows[:_HEADER_WITHIN_ROWS]):
        layout = _recognise(Header(row))
        if layout is None:
            continue
        if layout.unit_above_header:
            titles = " ".join(cell for above in table.rows[:index] for cell in above.cells)
            layout = replace(layout, unit=unit_in(titles))
        return table, layout, index + 1
    return table, *plain_layout(table, stamps)


def _recognise(header: Header) -> Layout | None:
    for recognise in _RECOGNISERS:
        try:
            layout = recognise(header)
        except KeyError:
            continue
        if layout:
            return layout
    return None
