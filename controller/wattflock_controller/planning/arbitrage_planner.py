"""Arbitrage over a series of prices: what `wattflock plan arbitrage` computes."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from wattflock_controller.feeds.series import Series, price_per_mwh
from wattflock_controller.foundation.arrays import Floats

from .arbitrage import ArbitragePlan, plan_arbitrage
from .battery import Battery
from .homes_arbitrage import BaselineRange, plan_homes_arbitrage
from .progress import Progress, no_progress
from .repayments import Homes


class ArbitrageResult(NamedTuple):
    plan: ArbitragePlan
    price_per_mwh: Floats
    charged_kwh: float
    discharged_kwh: float
    windows: int
    from_starting_charge: float  # the part of the profit that is not made again once that energy is gone
    repaid: float | None  # to the owners, and already taken from the profit. None with no tariff


def plan_price_series(
    battery: Battery,
    prices: Series,
    *,
    by_day: bool = True,
    wear_cost_per_mwh: float = 0.0,
    end_soc: float | None = None,
    homes: Homes | None = None,
    progress: Progress = no_progress,
) -> ArbitrageResult:
    """The most profitable schedule, solved for each local day in turn or for the whole series at once."""
    per_mwh = price_per_mwh(prices)
    hours = prices.duration_s / 3600
    windows = list(prices.days()) if by_day else [slice(None)]
    shown = progress(windows, len(windows))
    repaid = None
    if homes:
        plan, repaid = _plan_for_homes(battery, prices, shown, homes, wear_cost_per_mwh, end_soc)
    else:
        plan = plan_arbitrage(
            battery, per_mwh, hours, wear_cost_per_mwh=wear_cost_per_mwh, end_soc=end_soc, windows=shown
        )
    energy_kwh = plan.power_w * hours / 1000
    charged_kwh = float(np.maximum(energy_kwh, 0).sum())
    discharged_kwh = float(np.maximum(-energy_kwh, 0).sum())
    spent_kwh = max(battery.soc - plan.soc[-1], 0.0) * battery.capacity_wh * battery.discharge_efficiency / 1000
    sold_for = float(np.maximum(-energy_kwh, 0) @ (per_mwh - wear_cost_per_mwh)) / 1000
    from_starting_charge = sold_for * spent_kwh / discharged_kwh if discharged_kwh else 0.0
    return ArbitrageResult(plan, per_mwh, charged_kwh, discharged_kwh, len(windows), from_starting_charge, repaid)


def _plan_for_homes(
    battery: Battery,
    prices: Series,
    windows: Iterable[slice],
    homes: Homes,
    wear_cost_per_mwh: float,
    end_soc: float | None,
) -> tuple[ArbitragePlan, float]:
    """The plan, and what it repays. Left alone, the battery would stay at its starting SOC."""
    homes.tariff.check_currency(prices.currency)
    per_mwh = price_per_mwh(prices)
    hours = prices.duration_s / 3600
    soc = np.empty(len(prices))
    extra_soc = owed = 0.0
    for window in windows:
        part = plan_homes_arbitrage(
            battery,
            per_mwh[window],
            hours[window],
            BaselineRange.at_rest(battery.soc, homes.load_w, len(hours[window])),
            homes.retail_prices(prices.start_s[window] + prices.duration_s[window] / 2),
            extra_soc=extra_soc,
            end_extra_soc=(battery.soc if end_soc is None else end_soc) - battery.soc,
            owed=owed,
            wear_cost_per_mwh=wear_cost_per_mwh,
            later_price_per_mwh=0.0,
        )
        soc[window] = battery.soc + part.extra_soc
        extra_soc = part.extra_soc[-1]
        owed += part.bill_change.sum()
    energy_wh = battery.energy_wh(soc)
    wear_cost = wear_cost_per_mwh * float(np.abs(energy_wh).sum()) / 1e6
    repaid = max(float(owed), 0.0)
    profit = -float(per_mwh @ energy_wh) / 1e6 - wear_cost - repaid
    return ArbitragePlan(energy_wh / hours, soc, profit + 0.0, wear_cost, 0.0), repaid
