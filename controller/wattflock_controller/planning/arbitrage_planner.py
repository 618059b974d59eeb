"""Arbitrage over a series of prices: what `wattflock plan arbitrage` computes."""

from typing import NamedTuple

import numpy as np

from wattflock_controller.feeds.series import Series, price_per_mwh
from wattflock_controller.foundation.arrays import Floats

from .arbitrage import ArbitragePlan, plan_arbitrage
from .battery import Battery
from .progress import Progress, no_progress


class ArbitrageResult(NamedTuple):
    plan: ArbitragePlan
    price_per_mwh: Floats
    charged_kwh: float
    discharged_kwh: float
    windows: int


def plan_price_series(
    battery: Battery,
    prices: Series,
    *,
    by_day: bool = True,
    wear_cost_per_mwh: float = 0.0,
    end_soc: float | None = None,
    progress: Progress = no_progress,
) -> ArbitrageResult:
    """The most profitable schedule, solved for each local day in turn or for the whole series at once."""
    per_mwh = price_per_mwh(prices)
    hours = prices.duration_s / 3600
    windows = list(prices.days()) if by_day else [slice(None)]
    shown = progress(windows, len(windows))
    plan = plan_arbitrage(battery, per_mwh, hours, wear_cost_per_mwh=wear_cost_per_mwh, end_soc=end_soc, windows=shown)
    energy_kwh = plan.power_w * hours / 1000
    charged_kwh = float(np.maximum(energy_kwh, 0).sum())
    discharged_kwh = float(np.maximum(-energy_kwh, 0).sum())
    return ArbitrageResult(plan, per_mwh, charged_kwh, discharged_kwh, len(windows))
