"""Arbitrage, live: plan from measured SOC in another process, and follow the last good plan meanwhile."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.feeds import Series
from wattflock_controller.feeds.series import price_per_mwh
from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.foundation.worker_pool import WorkerPool
from wattflock_controller.planning import Battery, plan_arbitrage
from wattflock_controller.services.planner import Planner
from wattflock_controller.services.programs import ArbitrageService
from wattflock_protocols import InputError

RETRY_S = 5.0


class Schedule(NamedTuple):
    start_s: Floats
    end_s: Floats
    values: Floats  # a row a step

    def at(self, wall_s: float) -> Floats | None:
        step = int(self.start_s.searchsorted(wall_s, "right")) - 1
        return self.values[step] if step >= 0 and wall_s < self.end_s[step] else None


class Arbitrage:
    def __init__(self, service: ArbitrageService, end_s: float, workers: WorkerPool) -> None:
        self.planner = Planner[Schedule](workers, service.replan_s, RETRY_S)
        self._service = service
        self._end_s = end_s

    def power_w(self, prices: Series | None, table: FleetTable, now: float, wall_s: float) -> float | None:
        schedule = self.planner.latest(now, (prices,), lambda: self._job(prices, table, now, wall_s))
        power_w = schedule.at(wall_s) if schedule else None
        return None if power_w is None else float(power_w)

    def _job(self, prices: Series | None, table: FleetTable, now: float, wall_s: float) -> Callable[[], Schedule]:
        service = self._service
        start_s, end_s, per_mwh = prices_ahead(
            prices, service.prices, wall_s, min(wall_s + 3600 * service.horizon_h, self._end_s)
        )
        end_soc = service.end_soc if end_s[-1] >= self._end_s else None
        return partial(_solve, usable_battery(table, now), start_s, end_s, per_mwh, service.wear_cost_per_mwh, end_soc)


def prices_ahead(prices: Series | None, name: str, wall_s: float, until_s: float) -> Schedule:
    ahead = (prices.end_s > wall_s + 1e-3) & (prices.start_s < until_s - 1e-3) if prices else np.zeros(0, bool)
    if prices is None or not ahead.any():
        raise InputError(f"{name} has no price for the time ahead. Upload newer ones under that name")
    start_s, end_s = np.maximum(prices.start_s[ahead], wall_s), np.minimum(prices.end_s[ahead], until_s)
    return Schedule(start_s, end_s, price_per_mwh(prices)[ahead])


def usable_battery(table: FleetTable, now: float) -> Battery:
    """By their ratings, because the plan keeps SOC itself. A stepped unit gives only what its house takes."""
    units = table.usable(now) & (table.continuous | table.stepped)
    fleet = table.fleet(units)
    fleet.soc_min = table.floor_soc[units]
    fleet.charge_w = np.where(table.stepped, table.highest_w, np.minimum(table.max_charge_w, table.derated_limit_w))[
        units
    ]
    fleet.discharge_w = np.where(
        table.stepped, -table.lowest_w, np.minimum(table.max_discharge_w, table.derated_limit_w)
    )[units]
    return Battery.of_fleet(fleet)


def _solve(
    battery: Battery, start_s: Floats, end_s: Floats, prices: Floats, wear: float, end_soc: float | None
) -> Schedule:
    hours = (end_s - start_s) / 3600
    if end_soc is not None:  # as near as there is still time for
        per_w = hours.sum() / battery.capacity_wh
        highest = battery.soc + per_w * battery.charge_w * battery.charge_efficiency
        lowest = battery.soc - per_w * battery.discharge_w / battery.discharge_efficiency
        end_soc = min(max(min(max(end_soc, battery.soc_min), battery.soc_max), lowest), highest)
        end_soc = end_soc if battery.soc_min <= end_soc <= battery.soc_max else None
    return Schedule(
        start_s, end_s, plan_arbitrage(battery, prices, hours, wear_cost_per_mwh=wear, end_soc=end_soc).power_w
    )
