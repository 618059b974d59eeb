"""Many units as a few rows, so that the coordinator's services can look at a whole fleet as they do at a small one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wattflock_controller.foundation.arrays import Floats

from .table import FleetTable

_ALIKE = ("continuous", "stepped", "offered", "in_service", "awaited", "power_cut", "faulty", "not_following")
_ADDED = (
    "units",
    "capacity_wh",
    "max_charge_w",
    "max_discharge_w",
    "available_charge_w",
    "available_discharge_w",
    "lowest_w",
    "highest_w",
    "power_w",
    "in_force_w",
    "load_w",
)
_AVERAGED = ("soc", "soc_min", "soc_max", "reserve_soc", "charge_efficiency", "discharge_efficiency")
COLUMNS = ("online", *_ALIKE, *_ADDED, *_AVERAGED)


def pool(table: FleetTable, now: float) -> Floats:
    """A row of COLUMNS for each set of units that are in the same state, and in the same tenth of SOC."""
    offers = table.fleet(np.ones(len(table), bool))
    columns: dict[str, Any] = vars(table) | {
        "online": table.online(now),
        "available_charge_w": offers.charge_w,
        "available_discharge_w": offers.discharge_w,
        "power_w": np.nan_to_num(table.power_w),
        "reserve_soc": table.reserve_soc * (table.reserve_soc > table.soc_min),
    }
    flags = [columns[name] for name in ("online", *_ALIKE)]
    flags += [np.isnan(table.in_force_w), np.isnan(table.load_w), table.soc > table.reserve_soc]
    kind = np.nan_to_num(10 * table.soc + 1e-8, nan=11).astype(np.intp)
    for flag in (*flags, columns["reserve_soc"] > 0):
        kind = 2 * kind + flag
    _, example, row = np.unique(kind, return_index=True, return_inverse=True)
    capacity_wh = np.bincount(row, table.capacity_wh)
    return np.column_stack(
        [
            *(columns[name][example] for name in ("online", *_ALIKE)),
            *(np.bincount(row, columns[name]) for name in _ADDED),
            *(np.bincount(row, columns[name] * table.capacity_wh) / capacity_wh for name in _AVERAGED),
        ]
    )


def with_pools(table: FleetTable, heard: Sequence[Floats], silent: Sequence[Floats], now: float) -> FleetTable:
    """The table, and after it other controllers' pools."""
    if not (heard or silent):
        return table
    online, *columns = np.vstack([*heard, *silent]).T
    whole = table.grown(len(online))
    added = slice(len(table), None)
    for name, column in zip(COLUMNS[1:], columns, strict=True):
        getattr(whole, name)[added] = column
    controller_heard = np.arange(len(online)) < sum(map(len, heard))
    whole.heard_at[added] = np.where(online * controller_heard, now, -np.inf)
    whole.poll_s[added] = 1.0
    return whole
