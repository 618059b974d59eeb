"""A feeder's units as a table, a row a unit."""

import difflib
from pathlib import Path
from typing import NamedTuple

from wattflock_controller.feeds.files import read_table
from wattflock_controller.feeds.fleet_file import read_fleet
from wattflock_controller.feeds.layouts import Header
from wattflock_controller.feeds.table import TOTALS
from wattflock_controller.planning.battery import FLEET_FIELDS, Battery

_REQUIRED = ("id", "bus", "transformer_kva")
_OF_A_BATTERY = {"capacity_kwh", "charge_kw", "discharge_kw", "soc", "soc_min", "soc_max"}


class Placement(NamedTuple):
    id: str
    bus: int | None
    rating_w: float
    load_scale: float = 1.0
    battery: Battery | None = None


def read_placements(path: Path) -> list[Placement]:
    """With each unit's battery, if the table also has the columns of a fleet file."""
    table = read_table(path)
    header = max(map(Header, table.rows[:20]), key=lambda head: sum(name in head for name in _REQUIRED))
    rows = table.below(header.row)
    if not rows or not all(name in header for name in _REQUIRED):
        raise table.error(header.row, f"a table of units needs the columns {','.join(_REQUIRED)}, and a row for each")
    if "load_scale" not in header and (close := difflib.get_close_matches("load_scale", header.names, 1, 0.75)):
        raise table.error(header.row, f"{close[0]} is not a known column (did you mean load_scale?)")
    units: dict[str, Placement] = {}
    for row in rows:
        unit_id = row.cell(header["id"])
        if unit_id.lower() in TOTALS:
            raise table.error(row, "this is a row of totals, not a unit. Delete it")
        if not unit_id or unit_id in units:
            raise table.error(row, "give each unit an id of its own")
        table.check_width(row, header.row)
        bus, rating_kva, scale = (
            table.number(row, header[name], name) if name in header else None
            for name in ("bus", "transformer_kva", "load_scale")
        )
        if bus is None or bus % 1:
            raise table.error(row, f"{unit_id} needs a bus: its index in the network, as a whole number")
        if rating_kva is None or rating_kva <= 0:
            raise table.error(row, f"{unit_id} needs a transformer_kva above 0")
        if scale is not None and scale < 0:
            raise table.error(row, f"{unit_id} needs a load_scale of 0 or more")
        units[unit_id] = Placement(unit_id, int(bus), 1000 * rating_kva, 1.0 if scale is None else scale)
    if not _OF_A_BATTERY & set(header.names):
        return list(units.values())
    fleet = read_fleet(path)[1]
    return [
        unit._replace(battery=Battery(**{name: float(getattr(fleet, name)[row]) for name in FLEET_FIELDS}))
        for row, unit in enumerate(units.values())
    ]
