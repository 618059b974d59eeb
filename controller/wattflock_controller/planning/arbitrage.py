"""Buy low and sell high. Equation numbers are those of Mehmood and Arshad, IEEE Access, 2020."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from wattflock_controller.foundation.arrays import Floats
from wattflock_protocols import InputError

from .battery import Battery
from .solver import ArbitrageSolver


@dataclass(frozen=True)
class ArbitragePlan:
    power_w: Floats  # in each step; positive charges
    soc: Floats  # at the end of each step
    profit: float  # after wear, in the prices' currency
    wear_cost: float
    gap: float  # the most that a better plan could add, as far as the solver proved


def plan_arbitrage(
    battery: Battery,
    price_per_mwh: ArrayLike,
    hours: ArrayLike,
    *,
    wear_cost_per_mwh: float = 0.0,
    end_soc: float | None = None,
    windows: Iterable[slice] | None = None,
    end_value_per_mwh: float = 0.0,
) -> ArbitragePlan:
    """The most profitable schedule (Eq. 33 to 35) for steps of any length.

    Each of `windows` is solved in turn knowing only its own prices, from the SOC that the last one left, and ends at
    `end_soc` if that is given. Wear is paid on each MWh at the AC side, either way. A battery that starts outside
    its SOC limits returns to them at full power.

    The plan counts on `end_value_per_mwh` for each MWh that the battery could still give at the end of a window.
    That value is not part of the profit.
    """
    try:
        prices, steps_h = np.broadcast_arrays(np.array(price_per_mwh, float, ndmin=1), np.asarray(hours, float))
    except ValueError:
        raise InputError("hours must be one number, or one for each price") from None
    prices_usable = prices.ndim == 1 and np.isfinite(prices).all()
    steps_usable = np.isfinite(steps_h).all() and (steps_h > 0).all()
    if not (prices_usable and steps_usable):
        raise InputError("every price must be a finite number, and every step longer than 0 hours")
    if not 0 <= wear_cost_per_mwh < math.inf:
        raise InputError(f"the wear cost is {wear_cost_per_mwh}, and must be 0 or more")
    if not math.isfinite(end_value_per_mwh):
        raise InputError("the value of energy that is left over must be a finite number")
    if end_soc is not None and not battery.soc_min <= end_soc <= battery.soc_max:
        raise InputError(f"the end SOC is {end_soc}, and must lie between {battery.soc_min} and {battery.soc_max}")

    if not len(prices):
        windows = []
    elif windows is None:
        windows = [slice(None)]
    solver = ArbitrageSolver(battery, wear_cost_per_mwh, end_soc, end_value_per_mwh)
    soc = np.empty(len(prices))
    start_soc = battery.soc
    gap = 0.0
    for window in windows:
        soc[window], window_gap = solver.solve(prices[window], steps_h[window], start_soc)
        start_soc = soc[window][-1]
        gap += window_gap
    energy_wh = battery.energy_wh(soc)
    wear_cost = wear_cost_per_mwh * float(np.abs(energy_wh).sum()) / 1e6
    profit = -float((prices * energy_wh).sum()) / 1e6 - wear_cost
    return ArbitragePlan(energy_wh / steps_h, soc, profit + 0.0, wear_cost, gap * battery.capacity_wh / 1e6)
