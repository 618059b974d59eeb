"""Many units as a few rows, so that the coordinator's services can look at a whole fleet as they do at a small one."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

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
# COLUMNS is fixed, since version 0.1.0 reads it by position. Newer columns travel by name.
_NEWER_ADDED = (
    "net_load_w",
    "baseline_w",
    "change_w",
    "baseline_error_w",
    "released_w",
    "usual_carry_w",
    "turn_charge_w",
    "usual_charge_w",
    "unconfirmed_w",
)
_NEWER_LARGEST = ("unconfirmed_for_s", "opted_out")
_NEWER_AVERAGED = ("baseline_soc", "keeps_backup", "writes_left", "writes_per_day", "command_spacing_s")
_NEWER = (*_NEWER_ADDED, *_NEWER_AVERAGED, *_NEWER_LARGEST)


class Pools(NamedTuple):
    rows: Floats  # of COLUMNS
    newer: Mapping[str, Floats]  # each with a value for every row


def pool(table: FleetTable, now: float) -> Pools:
    """A row for each set of units that are in the same state, and in the same tenth of SOC."""
    if not table.in_scope.all():
        table = FleetTable(**{name: column[table.in_scope] for name, column in vars(table).items()})
    offers = table.fleet(np.ones(len(table), bool))
    columns: dict[str, Any] = vars(table) | {
        "online": table.online(now),
        "available_charge_w": offers.charge_w,
        "available_discharge_w": offers.discharge_w,
        "power_w": np.nan_to_num(table.power_w),
        "reserve_soc": table.reserve_soc * (table.reserve_soc > table.soc_min),
    }
    flags = [columns[name] for name in ("online", *_ALIKE)]
    flags += [np.isnan(table.in_force_w), np.isnan(table.load_w), table.soc > table.reserve_soc, table.keeps_backup > 0]
    flags += [table.opted_out, *(np.isnan(columns[name]) for name in _NEWER)]
    kind = np.nan_to_num(10 * table.soc + 1e-8, nan=11).astype(np.intp)
    for flag in (*flags, columns["reserve_soc"] > 0):
        kind = 2 * kind + flag
    _, example, row = np.unique(kind, return_index=True, return_inverse=True)
    capacity_wh = np.bincount(row, table.capacity_wh)
    newer: dict[str, Any] = {name: np.bincount(row, columns[name]) for name in _NEWER_ADDED}
    newer |= {name: np.bincount(row, columns[name] * table.capacity_wh) / capacity_wh for name in _NEWER_AVERAGED}
    for name in _NEWER_LARGEST:
        newer[name] = np.full(len(example), np.nan)
        np.fmax.at(newer[name], row, columns[name])
    rows = np.column_stack(
        [
            *(columns[name][example] for name in ("online", *_ALIKE)),
            *(np.bincount(row, columns[name]) for name in _ADDED),
            *(np.bincount(row, columns[name] * table.capacity_wh) / capacity_wh for name in _AVERAGED),
        ]
    )
    return Pools(rows, newer)


def with_pools(
    table: FleetTable, heard: Sequence[Pools], silent: Sequence[Pools], now: float, silent_for_s: float = 0.0
) -> FleetTable:
    """The table, and after it other controllers' pools. A silent one's leases may run for `silent_for_s` more."""
    if not (heard or silent):
        return table
    online, *columns = np.vstack([pools.rows for pools in (*heard, *silent)]).T
    whole = table.grown(len(online))
    added = slice(len(table), None)
    for name, column in zip(COLUMNS[1:], columns, strict=True):
        getattr(whole, name)[added] = column
    for name in _NEWER:
        getattr(whole, name)[added] = np.concatenate([_newer_column(pools, name) for pools in (*heard, *silent)])
    controller_heard = np.arange(len(online)) < sum(len(pools.rows) for pools in heard)
    whole.heard_at[added] = np.where(online * controller_heard, now, -np.inf)
    whole.poll_s[added] = 1.0
    unseen = len(table) + np.flatnonzero(~controller_heard & ~np.isnan(whole.in_force_w[added]))
    whole.unconfirmed_w[unseen] = whole.in_force_w[unseen] if silent_for_s else np.nan
    whole.unconfirmed_for_s[unseen] = silent_for_s or np.nan
    return whole


def _newer_column(pools: Pools, name: str) -> Floats:
    """A controller of version 0.1.0 sends none of these columns. It knows no solar, so its net load is its load."""
    if name in pools.newer:
        return pools.newer[name]
    if name == "opted_out":
        return np.zeros(len(pools.rows))
    return pools.rows[:, COLUMNS.index("load_w")] if name == "net_load_w" else np.full(len(pools.rows), np.nan)
