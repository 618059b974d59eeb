"""A merit order as a table, a row a plant."""

import re
from pathlib import Path

import numpy as np

from wattflock_controller.foundation.arrays import Floats

from .files import read_table
from .layouts import Header
from .table import TOTALS

_COLUMNS = ("capacity_mw", "cost_per_mwh")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")


def read_merit_order(path: Path) -> tuple[Floats, Floats]:
    """Each plant's capacity in watts, and its cost, cheapest first."""
    table = read_table(path)
    header = next((head for head in map(Header, table.rows[:20]) if all(name in head for name in _COLUMNS)), None)
    if header is None or header.row is table.rows[-1]:
        raise table.error(
            table.rows[0], f"a merit order needs the columns {' and '.join(_COLUMNS)}, and a row for each plant"
        )
    plants, rows = [], table.below(header.row)
    whole_otherwise = any(row.cell(header["capacity_mw"]).isdigit() for row in rows)
    for row in rows:
        if {cell.lower() for cell in row.cells} & TOTALS:
            raise table.error(row, "this is a row of totals, not a plant. Delete it")
        capacity_mw, cost = (table.number(row, header[name], name) for name in _COLUMNS)
        if capacity_mw is None or cost is None or capacity_mw <= 0 or cost < 0:
            raise table.error(row, "a plant needs a capacity above 0, and a cost of 0 or more")
        if whole_otherwise and _THOUSANDS.fullmatch(cell := row.cell(header["capacity_mw"])):
            raise table.error(
                row, f"is {cell} in thousands? Write it without the point, or with other than three decimals"
            )
        plants.append((1e6 * capacity_mw, cost))
    capacity_w, cost_per_mwh = np.array(sorted(plants, key=lambda plant: plant[1])).T
    return capacity_w, cost_per_mwh
