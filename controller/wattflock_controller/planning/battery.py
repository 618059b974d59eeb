"""The fleet as one battery. Equation numbers are those of Mehmood and Arshad, IEEE Access, 2020."""

import math
from dataclasses import dataclass

import numpy as np

from wattflock_controller.dispatch import Fleet
from wattflock_controller.foundation.arrays import Floats
from wattflock_protocols import InputError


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

    def __post_init__(self) -> None:
        Fleet(**vars(self))  # which checks every field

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
