"""Peak shaving beside regulation, on past days or on the day to come: what `wattflock plan joint` computes."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import groupby

import numpy as np

from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.planning.forecast import Forecaster
from wattflock_controller.planning.progress import Progress, no_progress
from wattflock_protocols import InputError

from .comparison import Bills, Day, expected_day, past_days
from .joint import Site
from .months import Month, MonthPeaks, month_bill
from .threshold import Policy

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class JointResult:
    """The days that were planned, and the means over them. The means need at least one day."""

    days: list[Day]
    months: list[Month]

    @property
    def bills(self) -> Bills:
        return Bills.mean([day.bills for day in self.days])

    @property
    def capacity_w(self) -> float:
        return float(np.mean([day.plan.capacity_w for day in self.days]))

    @property
    def threshold_w(self) -> float:
        return float(np.mean([day.plan.threshold_w for day in self.days]))

    @property
    def days_superlinear(self) -> int:
        return sum(day.bills.superlinear() for day in self.days)

    @property
    def followed(self) -> float | None:
        """How much of the signal was followed. None if no day offered regulation."""
        shares = [day.followed for day in self.days if day.followed is not None]
        return float(np.mean(shares)) if shares else None

    @property
    def days_in_market(self) -> int:
        return sum(day.plan.capacity_w > 0 for day in self.days)

    @property
    def mean_score(self) -> float | None:
        return self._over_half_hours([day.scores for day in self.days])

    def share_reaching(self, score: float) -> float | None:
        return self._over_half_hours([(day.scores >= score).astype(np.float64) for day in self.days])

    def _over_half_hours(self, values: list[Floats]) -> float | None:
        """The mean over the half hours in which capacity was offered. None if there were none."""
        weights = np.concatenate([day.score_weights for day in self.days])
        return float(np.average(np.concatenate(values), weights=weights)) if len(weights) else None


def dates_to_plan(loads: Forecaster, first: date | None, last: date | None, load_source: str) -> list[date]:
    """The past days from `first` to `last` that have enough history. If there are none, the day after the load ends."""
    earliest = loads.first_day()
    coming = loads.next_day()
    start = first or last or coming
    end = last or max(coming - timedelta(1), start)
    if end < earliest or start > coming:
        raise InputError(f"{load_source} has the history to plan {earliest} to {coming}, and no other days")
    if start < earliest or end > coming:
        _log.warning("%s has the history to plan only %s to %s", load_source, earliest, coming)
    past = [day for day in loads.dates if max(start, earliest) <= day <= end and day < coming]
    return past or [coming]


def plan_joint(
    site: Site,
    loads: Forecaster,
    dates: Sequence[date],
    signals: Floats,
    *,
    scenarios: int = 10,
    policy: Policy = "budget",
    peak_so_far_w: float | None = None,
    signal_source: str = "the signal",
    progress: Progress = no_progress,
) -> JointResult:
    """Plan each date's capacity and threshold, and compare the bills.

    `dates` holds past days, or only the day after the load ends. A past day with gaps or zeros in its load is left out.
    `peak_so_far_w` is the month's peak before the first date. Without it, the load of the earlier days gives that peak.
    """
    coming = loads.next_day()
    peaks = MonthPeaks(loads, None if peak_so_far_w is None else (dates[0], peak_so_far_w))
    if list(dates) == [coming]:
        days = [expected_day(site, loads, coming, signals, scenarios, policy, peaks)]
    elif len(signals) < 2:
        raise InputError(f"{signal_source} has one day. To run on a day that the plan has not seen, two are needed")
    else:
        days = list(progress(past_days(site, loads, dates, signals, scenarios, policy, peaks), len(dates)))
    return JointResult(days, _months(site, days, dates, peaks))


def _months(site: Site, days: Sequence[Day], dates: Sequence[date], peaks: MonthPeaks) -> list[Month]:
    months = []
    for first, of_month in groupby(days, lambda day: day.day.replace(day=1)):
        bills = [day.bills for day in of_month]
        highest = peaks.through(max(day for day in dates if day.replace(day=1) == first))
        bill = month_bill(site.tariff, [one.joint for one in bills], highest.with_battery_w)
        bill_without = month_bill(site.tariff, [one.original for one in bills], highest.idle_w)
        months.append(Month(first, len(bills), bill, bill_without))
    return months
