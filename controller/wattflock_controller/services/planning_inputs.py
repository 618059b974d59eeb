"""What the services that plan ahead have in common: prices, the fleet as one battery, and the resulting schedule."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.feeds import Series
from wattflock_controller.feeds.series import price_per_mwh
from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.planning import Battery
from wattflock_protocols import InputError

_TAPER_FROM_SOC = 0.9
_DAY_S = 86_400


class Schedule(NamedTuple):
    start_s: Floats
    end_s: Floats
    values: Floats  # a row a step

    def at(self, wall_s: float) -> Floats | None:
        step = int(self.start_s.searchsorted(wall_s, "right")) - 1
        return self.values[step] if step >= 0 and wall_s < self.end_s[step] else None


def prices_ahead(prices: Series | None, name: str, wall_s: float, until_s: float) -> Schedule:
    ahead = (prices.end_s > wall_s + 1e-3) & (prices.start_s < until_s - 1e-3) if prices else np.zeros(0, bool)
    if prices is None or not ahead.any():
        raise InputError(f"{name} has no price for the time ahead. Upload newer ones under that name")
    start_s = np.maximum(prices.start_s[ahead], wall_s)
    end_s = np.minimum(prices.end_s[ahead], until_s)
    return Schedule(start_s, end_s, price_per_mwh(prices)[ahead])


def later_price_per_mwh(prices: Series, after_s: float) -> float:
    """The median price of the day after that time. Where the prices do not go on, it is that of their last day."""
    later = (prices.end_s > after_s + 1e-3) & (prices.start_s < after_s + _DAY_S)
    if prices.duration_s.sum(where=later) < _DAY_S / 2:
        later = (prices.end_s > min(prices.end_s[-1], after_s + _DAY_S) - _DAY_S) & (prices.start_s < after_s + _DAY_S)
    return float(np.median(price_per_mwh(prices)[later if later.any() else -1]))


def usable_battery(table: FleetTable, now: float) -> Battery:
    """The usable units as one battery.

    Continuous units count at their ratings, because the plan keeps SOC itself. A stepped unit gives only what its
    house takes.
    """
    units = table.usable(now) & (table.continuous | table.stepped)
    charge_w = np.minimum(table.max_charge_w, table.trusted_charge_w)
    discharge_w = np.minimum(table.max_discharge_w, table.trusted_discharge_w)
    fleet = table.fleet(units)
    fleet.soc_min = table.floor_soc[units]
    fleet.charge_w = np.where(table.stepped, table.highest_w, charge_w)[units]
    fleet.discharge_w = np.where(table.stepped, -table.lowest_w, discharge_w)[units]
    return replace(Battery.of_fleet(fleet), taper_from_soc=_TAPER_FROM_SOC)
