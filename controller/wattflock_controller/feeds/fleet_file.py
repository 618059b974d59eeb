"""A fleet as a CSV file, a row a unit."""

import difflib
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wattflock_controller.dispatch import Fleet

from .files import read_table
from .layouts import column_name
from .table import TOTALS, Row, Table


class _Column(NamedTuple):
    default: float | None = None
    most: float = math.inf
    may_be_zero: bool = True


_COLUMNS = {
    "capacity_kwh": _Column(may_be_zero=False),
    "charge_kw": _Column(),
    "discharge_kw": _Column(),
    "soc": _Column(most=1),
    "soc_min": _Column(0.0, most=1),
    "soc_max": _Column(1.0, most=1),
    "charge_efficiency": _Column(1.0, most=1, may_be_zero=False),
    "discharge_efficiency": _Column(1.0, most=1, may_be_zero=False),
}
_REQUIRED = ["id", *(name for name, column in _COLUMNS.items() if column.default is None)]


def read_fleet(path: Path) -> tuple[list[str], Fleet]:
    """The units' ids, and the fleet in the same order."""
    table = read_table(path)
    header = max(table.rows[:20], key=lambda row: len(set(_names(row)) & set(_REQUIRED)))
    places = _places(table, header)
    lines: dict[str, int] = {}
    units = []
    for row in table.below(header):
        unit_id = row.cell(places["id"])
        if not unit_id:
            raise table.error(row, "id is empty")
        if unit_id.lower() in TOTALS:
            raise table.error(row, "this is a row of totals, not a unit. Delete it")
        if lines.setdefault(unit_id, row.line) != row.line:
            raise table.error(row, f"id {unit_id!r} is also on line {lines[unit_id]}. Give each unit its own")
        table.check_width(row, header)
        unit = {name: _value(table, row, places.get(name), name) for name in _COLUMNS}
        if unit["soc_min"] > unit["soc_max"]:
            raise table.error(row, "soc_min is above soc_max")
        units.append(unit)
    columns = {name: np.array([unit[name] for unit in units]) for name in _COLUMNS}
    return list(lines), Fleet(
        capacity_wh=1000 * columns.pop("capacity_kwh"),
        charge_w=1000 * columns.pop("charge_kw"),
        discharge_w=1000 * columns.pop("discharge_kw"),
        **columns,
    )


def _names(row: Row) -> list[str]:
    return [column_name(cell) for cell in row.cells]


def _places(table: Table, header: Row) -> dict[str, int]:
    names = _names(header)
    if missing := [name for name in _REQUIRED if name not in names]:
        raise table.error(header, f"the header lacks {', '.join(missing)}. It needs {','.join(_REQUIRED)}")
    absent = [name for name in _COLUMNS if name not in names]
    for name in names:
        if name == "id" or name in _COLUMNS:
            if names.count(name) > 1:
                raise table.error(header, f"there are two {name} columns")
        # Passing over a misspelt soc_min would quietly drop everyone's reserve.
        elif close := difflib.get_close_matches(name, absent, n=1, cutoff=0.75):
            raise table.error(header, f"{name} is not a known column (did you mean {close[0]}?)")
    return {name: place for place, name in enumerate(names)}


def _value(table: Table, row: Row, place: int | None, name: str) -> float:
    column = _COLUMNS[name]
    value = None if place is None else table.number(row, place, name)
    if value is None:
        if column.default is None:
            raise table.error(row, f"{name} has no value")
        return column.default
    if value > column.most:
        raise table.error(row, f"{name} is {value:g}, and must be a fraction: write 80% as 0.8")
    if value < 0 or (value == 0 and not column.may_be_zero):
        least = "0 or more" if column.may_be_zero else "above 0"
        raise table.error(row, f"{name} is {value:g}, and must be {least}")
    return value
