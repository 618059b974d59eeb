"""A fleet as a CSV file, a row a unit."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wattflock_controller.dispatch import Fleet

from .records import Record, Records


class _Column(NamedTuple):
    default: float | None = None
    most: float = math.inf
    may_be_zero: bool = True


COLUMNS = {
    "capacity_kwh": _Column(may_be_zero=False),
    "charge_kw": _Column(),
    "discharge_kw": _Column(),
    "soc": _Column(most=1),
    "soc_min": _Column(0.0, most=1),
    "soc_max": _Column(1.0, most=1),
    "charge_efficiency": _Column(1.0, most=1, may_be_zero=False),
    "discharge_efficiency": _Column(1.0, most=1, may_be_zero=False),
}
_REQUIRED = ["id", *(name for name, column in COLUMNS.items() if column.default is None)]


def read_fleet(path: Path) -> tuple[list[str], Fleet]:
    """The units' ids, and the fleet in the same order."""
    lines: dict[str, int] = {}
    units = []
    for record in Records(path, "unit", _REQUIRED, [name for name in COLUMNS if name not in _REQUIRED], free_ids=True):
        if not (unit_id := record.text("id")):
            raise record.error("id is empty")
        if lines.setdefault(unit_id, record.row.line) != record.row.line:
            raise record.error(f"id {unit_id!r} is also on line {lines[unit_id]}. Give each unit its own")
        unit = {name: _value(record, name) for name in COLUMNS}
        if unit["soc_min"] > unit["soc_max"]:
            raise record.error("soc_min is above soc_max")
        units.append(unit)
    columns = {name: np.array([unit[name] for unit in units]) for name in COLUMNS}
    return list(lines), Fleet(
        capacity_wh=1000 * columns.pop("capacity_kwh"),
        charge_w=1000 * columns.pop("charge_kw"),
        discharge_w=1000 * columns.pop("discharge_kw"),
        **columns,
    )


def _value(record: Record, name: str) -> float:
    column, value = COLUMNS[name], record.number(name)
    if value is None:
        if column.default is None:
            raise record.error(f"{name} has no value")
        return column.default
    if value > column.most:
        raise record.error(f"{name} is {value:g}, and must be a fraction: write 80% as 0.8")
    if value < 0 or (value == 0 and not column.may_be_zero):
        least = "0 or more" if column.may_be_zero else "above 0"
        raise record.error(f"{name} is {value:g}, and must be {least}")
    return value
