"""Peak shaving over a series of load, for a site or for a utility: what `wattflock plan peak` computes."""

from dataclasses import dataclass
from datetime import timedelta
from typing import get_args

import numpy as np

from wattflock_controller.feeds.series import Series, load_w
from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.planning.battery import Battery
from wattflock_controller.planning.progress import Progress, no_progress

from .generation import Costing, MeritOrder, plan_generation
from .known_load import plan_peak
from .tariff import Bill, Tariff


@dataclass(frozen=True, kw_only=True)
class PeakResult:
    """A schedule, and what it does to the peak. A name that ends in `without` means with the battery idle."""

    power_w: Floats
    soc: Floats
    peak_w: float
    peak_w_without: float


@dataclass(frozen=True, kw_only=True)
class SiteResult(PeakResult):
    bill: Bill  # of all months together
    bill_without: Bill
    months: int


@dataclass(frozen=True, kw_only=True)
class UtilityResult(PeakResult):
    generation_cost: dict[Costing, float]
    generation_cost_without: dict[Costing, float]
    wear_cost: float
    gap: float  # the most that a better plan could save, as far as the solver proved


def plan_site(battery: Battery, load: Series, tariff: Tariff, progress: Progress = no_progress) -> SiteResult:
    """The schedule with the lowest bill in each calendar month."""
    months = list(load.months())
    hours = load.duration_s / 3600
    demand_w = load_w(load)
    utc_offset = load.local(load.start_s[0]).utcoffset() or timedelta()
    local_s = load.start_s + utc_offset.total_seconds()
    plans = [
        plan_peak(battery, tariff, local_s[rows], hours[rows], demand_w[rows]) for rows in progress(months, len(months))
    ]
    bill = _together([plan.bill for plan in plans])
    bill_without = _together([plan.bill_without for plan in plans])
    return SiteResult(
        power_w=np.concatenate([plan.power_w for plan in plans]),
        soc=np.concatenate([plan.soc for plan in plans]),
        peak_w=bill.peak_w,
        peak_w_without=bill_without.peak_w,
        bill=bill,
        bill_without=bill_without,
        months=len(months),
    )


def plan_utility(
    battery: Battery,
    load: Series,
    plants: MeritOrder,
    costing: Costing,
    wear_cost_per_mwh: float,
    progress: Progress = no_progress,
) -> UtilityResult:
    """The schedule with the lowest cost of generation and wear in each day."""
    days = list(load.days())
    hours = load.duration_s / 3600
    demand_w = load_w(load)

    def costs(generated_w: Floats) -> dict[Costing, float]:
        return {way: plants.cost(generated_w, hours, way) for way in get_args(Costing)}

    cost_without = costs(demand_w)  # first, because it refuses a demand that the plants cannot meet
    plans = [
        plan_generation(battery, plants, hours[rows], demand_w[rows], costing, wear_cost_per_mwh)
        for rows in progress(days, len(days))
    ]
    power_w = np.concatenate([plan.power_w for plan in plans])
    return UtilityResult(
        power_w=power_w,
        soc=np.concatenate([plan.soc for plan in plans]),
        peak_w=float((demand_w + power_w).max()),
        peak_w_without=float(demand_w.max()),
        generation_cost=costs(demand_w + power_w),
        generation_cost_without=cost_without,
        wear_cost=wear_cost_per_mwh * float(np.abs(power_w) @ hours) / 1e6,
        gap=sum(plan.gap for plan in plans),
    )


def _together(bills: list[Bill]) -> Bill:
    """The sum of each charge, and the highest peak."""
    summed = Bill(*np.sum(bills, axis=0).tolist())
    return summed._replace(peak_w=max(bill.peak_w for bill in bills))
