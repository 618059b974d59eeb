"""A feeder's units as a table, a row a unit."""

from pathlib import Path
from typing import NamedTuple

from wattflock_controller.feeds.fleet_file import COLUMNS as FLEET_COLUMNS
from wattflock_controller.feeds.fleet_file import read_fleet
from wattflock_controller.feeds.records import Records
from wattflock_controller.planning.battery import FLEET_FIELDS, Battery

_REQUIRED = ("id", "bus", "transformer_kva")


class Placement(NamedTuple):
    id: str
    bus: int | None
    rating_w: float
    load_scale: float = 1.0
    battery: Battery | None = None


def read_placements(path: Path) -> list[Placement]:
    """With each unit's battery, if the table also has the columns of a fleet file."""
    records = Records(path, "unit", _REQUIRED, ("load_scale", *FLEET_COLUMNS), free_ids=True)
    units: dict[str, Placement] = {}
    for record in records:
        if not (unit_id := record.text("id")) or unit_id in units:
            raise record.error("give each unit an id of its own")
        bus, rating_kva, scale = map(record.number, ("bus", "transformer_kva", "load_scale"))
        if bus is None or bus % 1:
            raise record.error(f"{unit_id} needs a bus: its index in the network, as a whole number")
        if rating_kva is None or rating_kva <= 0:
            raise record.error(f"{unit_id} needs a transformer_kva above 0")
        if scale is not None and scale < 0:
            raise record.error(f"{unit_id} needs a load_scale of 0 or more")
        units[unit_id] = Placement(unit_id, int(bus), 1000 * rating_kva, 1.0 if scale is None else scale)
    if not FLEET_COLUMNS.keys() & records.columns:
        return list(units.values())
    fleet = read_fleet(path)[1]
    return [
        unit._replace(battery=Battery(**{name: float(getattr(fleet, name)[row]) for name in FLEET_FIELDS}))
        for row, unit in enumerate(units.values())
    ]
