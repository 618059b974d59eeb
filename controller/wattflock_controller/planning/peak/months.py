"""The bill that a site really pays: one demand charge for each calendar month, on that month's highest window."""

from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from wattflock_controller.planning.forecast import Forecaster

from .joint import Site
from .tariff import Bill, Tariff


class Peaks(NamedTuple):
    with_battery_w: float
    idle_w: float


class Month(NamedTuple):
    first: date
    days: int  # that were run
    bill: Bill
    bill_without: Bill


class MonthPeaks:
    """Each month's peak so far. On a day that was not run, the battery is idle, so the load sets that day's peak."""

    def __init__(self, loads: Forecaster, known: tuple[date, float] | None = None) -> None:
        """`known` is a day, and its month's peak before it. That peak stands in for the load of the earlier days."""
        highest_w = np.fmax.reduce(loads.load_w, axis=1).tolist()
        self._days = {day: Peaks(w, w) for day, w in zip(loads.dates, highest_w, strict=True) if not np.isnan(w)}
        self._known = known

    def add(self, day: date, with_battery_w: float, idle_w: float) -> None:
        self._days[day] = Peaks(with_battery_w, idle_w)

    def to_plan_on(self, site: Site, day: date) -> float:
        """The peak that is already paid for when the day begins."""
        return self._highest(day, day.day - 1).with_battery_w if site.billing == "month" else 0.0

    def through(self, day: date) -> Peaks:
        return self._highest(day, day.day)

    def _highest(self, day: date, days: int) -> Peaks:
        """Of the first so many days of that day's month."""
        first = 1
        peaks = [Peaks(0.0, 0.0)]
        if self._known and self._known[0].replace(day=1) == day.replace(day=1):
            first = self._known[0].day
            peaks.append(Peaks(self._known[1], self._known[1]))
        dates = [day.replace(day=number) for number in range(first, days + 1)]
        peaks += [self._days[one] for one in dates if one in self._days]
        return Peaks(*np.max(peaks, axis=0).tolist())


def month_bill(tariff: Tariff, days: Sequence[Bill], peak_w: float) -> Bill:
    """The days' energy, wear and regulation, and the whole demand charge on the month's peak."""
    summed = Bill(*np.sum(days, axis=0).tolist())
    return summed._replace(demand=tariff.demand_charge_per_kw * peak_w / 1000, peak_w=peak_w)
