"""What the services that plan ahead have in common: prices, the fleet as one battery, and the resulting schedule."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.feeds import Series
from wattflock_controller.feeds.series import price_per_mwh
from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.grid.outlook import OutageOutlook, StepLimits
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

    def cut_at(self, times_s: Floats) -> "Schedule":
        """The same values, with a new step from each of those times."""
        edges_s = np.unique([*self.start_s, *self.end_s, *times_s])
        step = self.start_s.searchsorted(edges_s[:-1], "right") - 1
        covered = (step >= 0) & (edges_s[:-1] < self.end_s[step]) & (np.diff(edges_s) > 1e-3)
        return Schedule(edges_s[:-1][covered], edges_s[1:][covered], self.values[step[covered]])


class OutagesAhead(NamedTuple):
    """The coming outages of a program's units. It is quick to make, and goes to the worker that plans."""

    outlook: OutageOutlook
    owners_soc: float  # the owners' own reserve

    @classmethod
    def of(cls, outlook: OutageOutlook, table: FleetTable, now: float) -> "OutagesAhead":
        """The table must have a usable unit."""
        units = table.usable(now) & (table.continuous | table.stepped)
        return cls(outlook, float(np.average(table.soc_min[units], weights=table.capacity_wh[units])))

    def cut(self, prices: Schedule) -> Schedule:
        edges_s = self.outlook.edges_s(prices.start_s[0], prices.end_s[-1])
        return prices.cut_at(edges_s) if len(edges_s) else prices

    def filled_by(self, battery: Battery, now_s: float, later_s: float) -> Battery:
        """With the SOC that the reserves for the outages will have given it by that time."""
        per_h, at_s = battery.charge_w / battery.capacity_wh, np.array([later_s])
        limits = self.outlook._replace(usual_soc=0.0).limits(at_s, at_s, battery.soc, battery.soc_max, per_h)
        if limits is None:
            return battery
        reachable_soc = battery.soc + per_h * battery.charge_efficiency * (later_s - now_s) / 3600
        return replace(battery, soc=max(min(float(limits.floor_soc[0]), reachable_soc), battery.soc))

    def limits(self, battery: Battery, start_s: Floats, end_s: Floats) -> tuple[Battery, StepLimits | None]:
        """The battery's reserve is that of this moment. It is returned without the part that is for an outage."""
        if not self.outlook.outages:
            return battery, None
        usual_soc = min(max(self.owners_soc, self.outlook.usual_soc), battery.soc_min)
        outlook = self.outlook._replace(usual_soc=usual_soc)
        limits = outlook.limits(start_s, end_s, usual_soc, battery.soc_max, battery.charge_w / battery.capacity_wh)
        return replace(battery, soc_min=usual_soc), limits


def prices_ahead(prices: Series | None, name: str, wall_s: float, until_s: float) -> Schedule:
    ahead = (prices.end_s > wall_s + 1e-3) & (prices.start_s < until_s - 1e-3) if prices else np.zeros(0, bool)
    if prices is None or not ahead.any():
        raise InputError(f"{name} has no price for the time ahead. Upload newer ones, or check its feed")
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
