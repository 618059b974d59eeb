"""Peak shaving beside regulation, on past days or on the day to come: what `wattflock plan joint` computes."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.planning.forecast import Forecaster
from wattflock_controller.planning.progress import Progress, no_progress
from wattflock_protocols import InputError

from .comparison import Bills, Day, expected_day, past_days
from .joint import Site
from .threshold import Policy

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class JointResult:
    """The days that were planned, and the means over them. The means need at least one day."""

    days: list[Day]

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
    signal_source: str = "the signal",
    progress: Progress = no_progress,
) -> JointResult:
    """Plan each date's capacity and threshold, and compare the bills.

    `dates` holds past days, or only the day after the load ends. A past day with gaps or zeros in its load is left out.
    """
    coming = loads.next_day()
    if list(dates) == [coming]:
        return JointResult([expected_day(site, loads, coming, signals, scenarios, policy)])
    if len(signals) < 2:
        raise InputError(f"{signal_source} has one day. To run on a day that the plan has not seen, two are needed")
    days = past_days(site, loads, dates, signals, scenarios, policy)
    return JointResult(list(progress(days, len(dates))))
