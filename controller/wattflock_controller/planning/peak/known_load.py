"""Peak shaving for a site, with its load known."""

from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Floats, Rows
from wattflock_controller.planning.battery import Battery
from wattflock_controller.planning.solver import LinearProgram, Storage, add_storage, schedule, unit_w
from wattflock_protocols import InputError

from .tariff import Bill, Tariff, bill, windows_of


class PeakPlan(NamedTuple):
    power_w: Floats
    soc: Floats
    bill: Bill
    bill_without: Bill


def plan_peak(battery: Battery, tariff: Tariff, start_s: Floats, hours: Floats, load_w: Floats) -> PeakPlan:
    """The lowest bill for one billing period (Eq. 9 of Shi and others). The battery ends as it began.

    `start_s` is on the local clock.
    """
    into_s = (start_s + 1e-6) % tariff.window_s
    if ((into_s + 3600 * hours > tariff.window_s + 1e-3) & (3600 * hours < tariff.window_s)).any():
        raise InputError(
            f"the load's steps straddle the {tariff.window_s / 60:g}-minute windows. "
            "Give --demand-minutes that they fit"
        )
    program, price, wear = LinearProgram(), tariff.energy_price_per_mwh, tariff.wear_cost_per_mwh
    wear += 1e-6  # of equal bills, the one that moves the least
    storage = add_storage(program, battery, hours, wear + price, wear - price)
    window = windows_of(start_s, tariff.window_s)
    peak = program.variables(1, 1000 * tariff.demand_charge_per_kw)
    cap_windows(program, storage, peak, window, hours, load_w / unit_w(battery))
    power_w, soc = schedule(battery, storage, program.solve(), hours)
    return PeakPlan(power_w, soc, *(bill(tariff, start_s, hours, load_w, share * power_w) for share in (1, 0)))


def cap_windows(
    program: LinearProgram, storage: Storage, peak: Rows, window: Rows, hours: Floats, load: Floats
) -> None:
    """No window's mean, of the load and the battery, is above `peak`."""
    window_hours = np.bincount(window, hours)
    flows = (storage.charge, 1, window), (storage.discharge, -1, window)
    program.require(len(window_hours), *flows, (peak, -window_hours), high=-np.bincount(window, load * hours))


def storage_for_cut_wh(battery: Battery, hours: Floats, load_w: Floats, cut_w: float) -> float:
    """The least capacity that takes `cut_w` off the peak, with that power, starting full and refilling under the line.

    Only the battery's efficiencies and SOC limits are used.
    """
    if battery.soc_min == battery.soc_max or cut_w >= load_w.max():
        raise InputError("a cut must be less than the peak, and needs a range of SOC")
    wanted_wh = np.minimum(load_w.max() - cut_w - load_w, cut_w) * hours
    efficiency = np.where(wanted_wh > 0, battery.charge_efficiency, 1 / battery.discharge_efficiency)
    level_wh = np.append(0.0, (wanted_wh * efficiency).cumsum())
    return float((np.maximum.accumulate(level_wh) - level_wh).max()) / (battery.soc_max - battery.soc_min)
