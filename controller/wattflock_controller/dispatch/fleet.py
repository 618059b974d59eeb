"""The storage model. Equation numbers are those of Mehmood and Arshad, IEEE Access, 2020."""

import numpy as np
from numpy.typing import ArrayLike

from wattflock_controller.foundation.arrays import Flags, Floats
from wattflock_protocols import InputError


class Fleet:
    """Batteries as columns, a row a unit. Power and energy are at the AC terminals.

    A single number stands for every unit. A unit may lie outside its SOC limits, and then only
    moves back towards them.
    """

    def __init__(
        self,
        *,
        capacity_wh: ArrayLike,
        charge_w: ArrayLike,
        discharge_w: ArrayLike,
        soc: ArrayLike,
        soc_min: ArrayLike = 0.0,
        soc_max: ArrayLike = 1.0,
        charge_efficiency: ArrayLike = 1.0,
        discharge_efficiency: ArrayLike = 1.0,
    ) -> None:
        units = np.size(capacity_wh)
        self.capacity_wh = _column("capacity_wh", capacity_wh, units, zero=False)
        self.charge_w = _column("charge_w", charge_w, units)
        self.discharge_w = _column("discharge_w", discharge_w, units)
        self.soc = _column("soc", soc, units, most=1)
        self.soc_min = _column("soc_min", soc_min, units, most=1)
        self.soc_max = _column("soc_max", soc_max, units, most=1)
        self.charge_efficiency = _column("charge_efficiency", charge_efficiency, units, most=1, zero=False)
        self.discharge_efficiency = _column("discharge_efficiency", discharge_efficiency, units, most=1, zero=False)
        _require(self.soc_min <= self.soc_max, "soc_min", self.soc_min, "at most soc_max")

    @classmethod
    def _of_checked(cls, **columns: Floats) -> "Fleet":
        """For the cycle, whose columns were checked as they came off the wire."""
        fleet = cls.__new__(cls)
        vars(fleet).update(columns)
        return fleet

    def __len__(self) -> int:
        return len(self.soc)

    def soc_after(self, energy_wh: ArrayLike) -> Floats:
        """Each unit's SOC once it has taken (+) or given (-) this energy (Eq. 1)."""
        energy = np.asarray(energy_wh, dtype=np.float64)
        stored = np.where(energy > 0, energy * self.charge_efficiency, energy / self.discharge_efficiency)
        return self.soc + stored / self.capacity_wh


def effective_capacity_wh(fleet: Fleet, charging: bool) -> Floats:
    """The AC energy that moves a unit's SOC by 1 (Eq. 7)."""
    if charging:
        return fleet.capacity_wh / fleet.charge_efficiency
    return fleet.capacity_wh * fleet.discharge_efficiency


def _headroom_wh(fleet: Fleet, charging: bool) -> Floats:
    """Energy each unit can still take or give before its SOC limit (Eq. 12)."""
    room = fleet.soc_max - fleet.soc if charging else fleet.soc - fleet.soc_min
    return effective_capacity_wh(fleet, charging) * np.maximum(room, 0.0)


def cap_wh(fleet: Fleet, charging: bool, hours: float) -> Floats:
    """The most each unit can take or give in one step, by SOC and by power (Eq. 11)."""
    power_w = fleet.charge_w if charging else fleet.discharge_w
    return np.minimum(_headroom_wh(fleet, charging), power_w * hours)


def _column(name: str, values: ArrayLike, units: int, *, most: float = np.inf, zero: bool = True) -> Floats:
    try:
        column = np.array(np.broadcast_to(np.asarray(values, dtype=np.float64), units))
    except (ValueError, TypeError):
        raise InputError(f"{name} must be one number, or a list of {units} like capacity_wh") from None
    rule = ("0 or more" if zero else "above 0") + (f" and at most {most}" if most < np.inf else "")
    _require(np.isfinite(column) & (column >= 0 if zero else column > 0) & (column <= most), name, column, rule)
    return column


def _require(valid: Flags, name: str, column: Floats, rule: str) -> None:
    if not valid.all():
        row = int(valid.argmin())
        raise InputError(f"{name}[{row}] is {column[row]:g}, and must be {rule}")
