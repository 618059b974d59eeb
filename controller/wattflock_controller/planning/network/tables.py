"""Generators, batteries and the load curve, as tables. A unit's columns are the fields of its class."""

import difflib
import re
from collections.abc import Iterator
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from wattflock_controller.feeds import Series
from wattflock_controller.feeds.files import read_table
from wattflock_controller.feeds.layouts import Header
from wattflock_controller.feeds.series import load_w
from wattflock_controller.feeds.table import TOTALS, Row, Table
from wattflock_controller.foundation.arrays import Floats
from wattflock_protocols import InputError

from .dc_network import DcNetwork
from .problem import BusBattery, Generator

_Unit = TypeVar("_Unit", Generator, BusBattery)
_TEXT = ("id", "bus", "group")
_ABOVE_ZERO = ("capacity_mwh", "charge_efficiency", "discharge_efficiency")
_MOST = 1e9  # the solver takes much larger numbers for infinite
_MOST_STEPS = 744


def read_generators(path: Path, grid: DcNetwork) -> list[Generator]:
    table, units = read_table(path), []
    for row, unit in _units(table, Generator, grid):
        if unit.min_mw > unit.max_mw:
            raise table.error(row, "min_mw is above max_mw")
        if unit.initial_mw and not unit.min_mw <= unit.initial_mw <= unit.max_mw:
            raise table.error(row, "initial_mw must be 0 for off, or lie between min_mw and max_mw")
        units.append(unit)
    return units


def read_batteries(path: Path, grid: DcNetwork) -> list[BusBattery]:
    table, units = read_table(path), []
    for row, unit in _units(table, BusBattery, grid):
        if not unit.soc_min <= unit.soc <= unit.soc_max:
            raise table.error(row, f"soc is {unit.soc:g}, and must lie between soc_min and soc_max")
        if unit.least_end_soc > unit.soc_max:
            raise table.error(row, "end_soc is above soc_max")
        if not re.fullmatch(r"[a-z0-9_-]*", unit.group):
            raise table.error(row, f"group is {unit.group!r}. Write it with a-z, 0-9, _ and - only")
        units.append(unit)
    return units


def load_curve(series: Series) -> tuple[Floats, float]:
    """The load in MW, and the step in hours."""
    step_s, load_mw = float(series.duration_s[0]), load_w(series) / 1e6
    if len(series) > _MOST_STEPS:
        raise InputError(
            f"{series.source} has {len(series):,} steps, and {_MOST_STEPS} is the most. Give --from and --to"
        )
    if not series.dated and step_s < 60:
        raise InputError(f"{series.source}: its times are read as seconds. Head that column hour, or give dates")
    late = abs(series.start_s - series.start_s[0] - step_s * np.arange(len(series))) > 1e-3
    if (uneven := late | (abs(series.duration_s - step_s) > 1e-3)).any():
        raise InputError(
            f"{series.source}: a gap or an uneven step follows value {uneven.argmax()}. Make its steps even"
        )
    if load_mw.min() < 0 or not 0 < load_mw.max() < _MOST:
        raise InputError(
            f"{series.source}: the load runs from {load_mw.min():g} to {load_mw.max():g} MW, and must be positive"
        )
    return load_mw, step_s / 3600


def _units(table: Table, kind: type[_Unit], grid: DcNetwork) -> Iterator[tuple[Row, _Unit]]:
    known = [field.name for field in fields(kind)]
    required = [field.name for field in fields(kind) if field.default is MISSING and field.name != "id"]
    header = max(map(Header, table.rows[:20]), key=lambda head: len(set(head.names) & set(known)))
    if missing := [name for name in required if name not in header.names]:
        raise table.error(header.row, f"the header lacks {', '.join(missing)}. It needs {','.join(required)}")
    for name in header.names:
        if name in known and header.names.count(name) > 1:
            raise table.error(header.row, f"there are two {name} columns")
        # Passing over a misspelt column would quietly drop a constraint.
        if name not in known and (close := difflib.get_close_matches(name, set(known) - set(header.names), 1, 0.7)):
            raise table.error(header.row, f"{name} is not a known column (did you mean {close[0]}?)")
    if not (rows := table.below(header.row)):
        raise table.error(header.row, "no rows follow the header")
    lines: dict[str, int] = {}
    for number, row in enumerate(rows, 1):
        table.check_width(row, header.row)
        if {cell.lower() for cell in row.cells} & TOTALS:
            raise table.error(row, "this is a row of totals. Delete it")
        cells = {name: _value(table, row, place, name) for place, name in enumerate(header.names) if name in known}
        values: dict[str, Any] = {name: value for name, value in cells.items() if value is not None}
        values.setdefault("id", f"{'g' if kind is Generator else 'b'}{number}")
        if empty := [name for name in required if name not in values]:
            raise table.error(row, f"{empty[0]} has no value")
        if lines.setdefault(values["id"], row.line) != row.line:
            raise table.error(row, f"id {values['id']!r} is also on line {lines[values['id']]}. Give each its own")
        values["bus"] = _bus(table, row, values["bus"], grid)
        yield row, kind(**values)


def _bus(table: Table, row: Row, name: str, grid: DcNetwork) -> str:
    if name not in grid.buses:
        name = re.sub(r"^(\d+)[.,]0+$", r"\1", name)
    if name in grid.nodes:
        return name
    if name in grid.buses:
        raise table.error(row, f"no line in service leads to bus {name} of {grid.source}")
    raise table.error(row, f"{grid.source} has no bus {name!r}. Its buses begin {', '.join(list(grid.buses)[:3])}")


def _value(table: Table, row: Row, place: int, name: str) -> Any:
    if name in _TEXT:
        return row.cell(place) or None
    if (value := table.number(row, place, name)) is None:
        return None
    if value > 1 and ("soc" in name or "efficiency" in name):
        raise table.error(row, f"{name} is {value:g}, and must be a fraction: write 80% as 0.8")
    if abs(value) > _MOST:
        raise table.error(row, f"{name} is {value:g}, and must be at most {_MOST:g}")
    if (value < 0 and name != "cost_per_mwh") or (value == 0 and name in _ABOVE_ZERO):
        raise table.error(row, f"{name} is {value:g}, and must be {'above 0' if name in _ABOVE_ZERO else '0 or more'}")
    return value
