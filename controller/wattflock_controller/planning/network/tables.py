"""Generators, batteries and the load curve, as tables. A unit's columns are the fields of its class."""

import re
from collections.abc import Iterator
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from wattflock_controller.feeds import Series
from wattflock_controller.feeds.records import Record, Records
from wattflock_controller.feeds.series import load_w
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
    units = []
    for record, unit in _units(path, Generator, grid):
        if unit.min_mw > unit.max_mw:
            raise record.error("min_mw is above max_mw")
        if unit.initial_mw and not unit.min_mw <= unit.initial_mw <= unit.max_mw:
            raise record.error("initial_mw must be 0 for off, or lie between min_mw and max_mw")
        units.append(unit)
    return units


def read_batteries(path: Path, grid: DcNetwork) -> list[BusBattery]:
    units = []
    for record, unit in _units(path, BusBattery, grid):
        if not unit.soc_min <= unit.soc <= unit.soc_max:
            raise record.error(f"soc is {unit.soc:g}, and must lie between soc_min and soc_max")
        if unit.least_end_soc > unit.soc_max:
            raise record.error("end_soc is above soc_max")
        if not re.fullmatch(r"[a-z0-9_-]*", unit.group):
            raise record.error(f"group is {unit.group!r}. Write it with a-z, 0-9, _ and - only")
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


def _units(path: Path, kind: type[_Unit], grid: DcNetwork) -> Iterator[tuple[Record, _Unit]]:
    required = [field.name for field in fields(kind) if field.default is MISSING and field.name != "id"]
    optional = [field.name for field in fields(kind) if field.name not in required]
    thing = "generator" if kind is Generator else "battery"
    lines: dict[str, int] = {}
    for number, record in enumerate(Records(path, thing, required, optional, free_ids=True), 1):
        cells = {name: _value(record, name) for name in record.places}
        values: dict[str, Any] = {name: value for name, value in cells.items() if value is not None}
        values.setdefault("id", f"{thing[0]}{number}")
        if empty := [name for name in required if name not in values]:
            raise record.error(f"{empty[0]} has no value")
        if lines.setdefault(values["id"], record.row.line) != record.row.line:
            raise record.error(f"id {values['id']!r} is also on line {lines[values['id']]}. Give each its own")
        values["bus"] = _bus(record, values["bus"], grid)
        yield record, kind(**values)


def _bus(record: Record, name: str, grid: DcNetwork) -> str:
    if name not in grid.buses:
        name = re.sub(r"^(\d+)[.,]0+$", r"\1", name)
    if name in grid.nodes:
        return name
    if name in grid.buses:
        raise record.error(f"no line in service leads to bus {name} of {grid.source}")
    raise record.error(f"{grid.source} has no bus {name!r}. Its buses begin {', '.join(list(grid.buses)[:3])}")


def _value(record: Record, name: str) -> Any:
    if name in _TEXT:
        return record.text(name) or None
    if (value := record.number(name)) is None:
        return None
    if value > 1 and ("soc" in name or "efficiency" in name):
        raise record.error(f"{name} is {value:g}, and must be a fraction: write 80% as 0.8")
    if name == "celsius":
        if not -60 <= value <= 70:
            raise record.error(f"celsius is {value:g}, and must be from -60 to 70. Give it in °C")
        return value
    if abs(value) > _MOST:
        raise record.error(f"{name} is {value:g}, and must be at most {_MOST:g}")
    if (value < 0 and name != "cost_per_mwh") or (value == 0 and name in _ABOVE_ZERO):
        raise record.error(f"{name} is {value:g}, and must be {'above 0' if name in _ABOVE_ZERO else '0 or more'}")
    return value
