"""A site's electricity bill. Equation numbers are those of Shi, Xu, Wang and Zhang, on peak shaving with regulation."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Floats, Rows
from wattflock_protocols import InputError


@dataclass(frozen=True, kw_only=True)
class Tariff:
    energy_price_per_mwh: float = 0.0
    demand_charge_per_kw: float = 0.0  # on a month's highest window
    wear_cost_per_mwh: float = 0.0  # each way, at the AC side
    window_s: float = 900.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not 0 <= value < math.inf or not self.window_s:
                raise InputError(f"a tariff's {name} is {value}. Prices must be 0 or more, and the window over 0")


class Bill(NamedTuple):
    energy: float  # Eq. 1
    demand: float  # Eq. 2
    wear: float
    regulation: float  # earned, after penalties
    peak_w: float

    @property
    def total(self) -> float:
        return self.energy + self.demand + self.wear - self.regulation


def wear_cost_per_mwh(cell_price_per_wh: float, cycles: float, depth: float) -> float:
    """Eq. 7: a cell's price, spread over all that it will take and give in its life."""
    return cell_price_per_wh * 1e6 / (2 * cycles * depth)


def windows_of(start_s: Floats, window_s: float) -> Rows:
    """Number the demand windows, which are fixed on the clock, and give each step that of the one it begins in."""
    return np.unique((start_s + 1e-6) // window_s, return_inverse=True)[1]


def bill(
    tariff: Tariff, start_s: Floats, hours: Floats, load_w: Floats, battery_w: Floats, months: float = 1.0
) -> Bill:
    """Eq. 4, for one billing period. `months` is how much of a month's demand charge it bears."""
    window, grid_wh = windows_of(start_s, tariff.window_s), (load_w + battery_w) * hours
    peak_w = max(float((np.bincount(window, grid_wh) / np.bincount(window, hours)).max()), 0.0)
    return Bill(
        energy=tariff.energy_price_per_mwh * float(grid_wh.sum()) / 1e6,
        demand=tariff.demand_charge_per_kw * months * peak_w / 1000,
        wear=tariff.wear_cost_per_mwh * float((np.abs(battery_w) * hours).sum()) / 1e6,
        regulation=0.0,
        peak_w=peak_w,
    )
