"""A merit order as a table, a row a plant."""

import re
from pathlib import Path

import numpy as np

from wattflock_controller.foundation.arrays import Floats

from .records import Records

_COLUMNS = ("capacity_mw", "cost_per_mwh")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")


def read_merit_order(path: Path) -> tuple[Floats, Floats]:
    """Each plant's capacity in watts, and its cost, cheapest first."""
    plants, records = [], list(Records(path, "plant", _COLUMNS, free_ids=True))
    whole_otherwise = any(record.text("capacity_mw").isdigit() for record in records)
    for record in records:
        capacity_mw, cost = map(record.number, _COLUMNS)
        if capacity_mw is None or cost is None or capacity_mw <= 0 or cost < 0:
            raise record.error("a plant needs a capacity above 0, and a cost of 0 or more")
        if whole_otherwise and _THOUSANDS.fullmatch(cell := record.text("capacity_mw")):
            raise record.error(f"is {cell} in thousands? Write it without the point, or with other than three decimals")
        plants.append((1e6 * capacity_mw, cost))
    capacity_w, cost_per_mwh = np.array(sorted(plants, key=lambda plant: plant[1])).T
    return capacity_w, cost_per_mwh
