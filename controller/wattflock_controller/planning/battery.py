"""The fleet as one battery. Equation numbers are those of Mehmood and Arshad, IEEE Access, 2020."""

import math
from dataclasses import dataclass

import numpy as np

from wattflock_controller.dispatch import Fleet
from wattflock_controller.foundation.arrays import Floats
from wattflock_protocols import InputError

FLEET_FIELDS = (
    "capacity_wh",
    "charge_w",
    "discharge_w",
    "soc",
    "soc_min",
    "soc_max",
    "charge_efficiency",
    "discharge_efficiency",
)
_SHARE_WHEN_FULL = 0.1
_SHARES_IN_TAPER = (1.0, 0.5, 0.25, 0.1)


@dataclass(frozen=True, kw_only=True)
class Battery:
    capacity_wh: float
    charge_w: float
    discharge_w: float
    soc: float
    soc_min: float = 0.0
    soc_max: float = 1.0
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    taper_from_soc: float = 1.0  # above it, the charging power falls in a straight line, to a tenth when full

    def __post_init__(self) -> None:
        Fleet(**{name: getattr(self, name) for name in FLEET_FIELDS})  # which checks those fields
        if not 0 <= self.taper_from_soc <= 1:
            raise InputError(f"taper_from_soc is {self.taper_from_soc:g}, and must be from 0 to 1")

    def most_charge_w(self, soc: Floats) -> Floats:
        if self.taper_from_soc == 1:
            return np.full(np.shape(soc), self.charge_w)
        return self.charge_w * np.clip((self._soc_at_no_power - soc) / self._taper_width, 0.0, 1.0)

    def taper_limits(self, hours: Floats) -> list[tuple[Floats, Floats]]:
        """Slopes and intercepts. A step ends at no more than a slope times its starting SOC, plus that intercept.

        In the taper, the SOC approaches its end exponentially. Each line is exact for a step that spends a certain
        share of its time there.
        """
        if self.taper_from_soc == 1 or not self.charge_w:
            return []
        soc_per_h = self.charge_w * self.charge_efficiency / self.capacity_wh
        limits = []
        for share in _SHARES_IN_TAPER:
            slope = np.exp(-soc_per_h * share * hours / self._taper_width)
            start_soc = self.taper_from_soc - soc_per_h * (1 - share) * hours
            end_soc = self._soc_at_no_power - self._taper_width * slope
            limits.append((slope, end_soc - slope * start_soc))
        return limits

    @property
    def _taper_width(self) -> float:
        return (1 - self.taper_from_soc) / (1 - _SHARE_WHEN_FULL)

    @property
    def _soc_at_no_power(self) -> float:
        return self.taper_from_soc + self._taper_width

    def energy_wh(self, soc: Floats) -> Floats:
        """At the AC side, to reach each SOC in turn. That nets any charge against a discharge in one step (Eq. 37)."""
        stored_wh = self.capacity_wh * np.diff(soc, prepend=self.soc)
        return np.where(stored_wh > 0, stored_wh / self.charge_efficiency, stored_wh * self.discharge_efficiency)

    @classmethod
    def of_fleet(cls, fleet: Fleet) -> "Battery":
        """Capacity and power add up (Eq. 29, 30). Efficiencies and SOC are averaged by capacity (Eq. 31, 32, 36)."""
        if not len(fleet):
            raise InputError("the fleet has no units")
        sums = {name: math.fsum(getattr(fleet, name)) for name in ("capacity_wh", "charge_w", "discharge_w")}
        averaged = ("soc", "soc_min", "soc_max", "charge_efficiency", "discharge_efficiency")
        means = {
            name: min(float(np.average(getattr(fleet, name), weights=fleet.capacity_wh)), 1.0) for name in averaged
        }
        return cls(**sums, **means)
