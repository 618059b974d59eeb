"""A scenario's two runs, compared: what the fleet did to the grid, and to each household."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from wattflock_controller.accounts.bill import Bills, Flows, compare_bills
from wattflock_controller.accounts.intervals import Intervals
from wattflock_controller.accounts.settlement import Cycles, Settlement, Terms, regulation_revenue_cents, settle
from wattflock_controller.foundation.arrays import Floats
from wattflock_protocols import Info, Interval

from .run import FleetRecord
from .scenario import Scenario
from .truth import INTERVAL_S, Truth

_MONTH_S = 30 * 86_400


class DailyPeak(NamedTuple):
    day: str
    with_fleet_w: float
    without_fleet_w: float


class HomeOutcome(NamedTuple):
    unit: str
    device: str
    pay: float
    bill_change: float | None  # between the two runs. None with no tariff
    net_gain: float | None  # the pay, less the wear and that change
    dark_minutes: float
    dark_minutes_without: float
    solar_lost_kwh: float  # beyond what the home loses without the fleet


@dataclass(frozen=True)
class Outcome:
    scenario: Scenario
    with_fleet: Truth
    without_fleet: Truth
    record: FleetRecord

    @cached_property
    def settlement(self) -> Settlement:
        """From the agents' metered intervals, as `wattflock settle` would make it."""
        scenario, record = self.scenario, self.record
        units = [
            (f"{address.group}/{address.unit}", _as_columns(intervals, record.infos[address]))
            for address, intervals in record.intervals.items()
        ]
        terms = _terms(scenario)
        time_s, target_w, base_w, assigned_w = map(record.trace.column, ("time_s", "target_w", "base_w", "assigned_w"))
        delivered_w = np.array(record.settled_w)
        span_s = np.full(len(time_s), scenario.file.step_s)
        columns = time_s + scenario.start_s, span_s, target_w - base_w, delivered_w - base_w, assigned_w
        cycles = Cycles(*(column[assigned_w > 0] for column in columns))
        return settle(terms, units, regulation_revenue_cents(terms, cycles))

    @cached_property
    def daily_peaks(self) -> list[DailyPeak]:
        days = [self.scenario.local(start_s).date().isoformat() for start_s in self.with_fleet.start_s.tolist()]
        peaks = []
        for day, numbered in groupby(enumerate(days), key=lambda pair: pair[1]):
            rows = [row for row, _ in numbered]
            runs = self.with_fleet, self.without_fleet
            peaks.append(DailyPeak(day, *(run.peak_w(rows[0], rows[-1] + 1) for run in runs)))
        return peaks

    @cached_property
    def homes(self) -> list[HomeOutcome]:
        statements = {statement.owner: statement for statement in self.settlement.statements}
        lost_kwh = (self.with_fleet.solar_lost_wh - self.without_fleet.solar_lost_wh) / 1000
        outcomes = []
        for row, (address, home, *_) in enumerate(self.scenario.homes):
            statement, bills = statements[address.unit], self.true_bills(row)
            change = bills and bills.change
            outcomes.append(
                HomeOutcome(
                    unit=f"{address.group}/{address.unit}",
                    device=home.device,
                    pay=statement.pay_cents / 100,
                    bill_change=None if change is None else _money(change),
                    net_gain=None
                    if change is None
                    else _money((statement.pay_cents - statement.wear_cents) / 100 - change),
                    dark_minutes=round(float(self.with_fleet.dark_s[row]) / 60, 1),
                    dark_minutes_without=round(float(self.without_fleet.dark_s[row]) / 60, 1),
                    solar_lost_kwh=round(float(lost_kwh[row]), 3) + 0.0,
                )
            )
        return outcomes

    def true_bills(self, row: int) -> Bills | None:
        """One home's bill in each run. For monthly slabs, the rest of the month is taken to be like the run."""
        scenario = self.scenario
        address = scenario.homes[row].address
        household = scenario.agreements.of(f"{address.group}/{address.unit}")
        if household.tariff is None:
            return None
        real, baseline = (
            Flows(run.imported_wh[:, row], run.exported_wh[:, row]) for run in (self.with_fleet, self.without_fleet)
        )
        terms = _terms(scenario)
        months = max(round((terms.end - terms.start).total_seconds() / _MONTH_S), 1)
        unmetered = (terms.end - terms.start).total_seconds() / (scenario.end_s - scenario.start_s) - 1
        unseen_kwh = household.other_kwh + unmetered * baseline.imported_wh.sum() / 1000 / months
        middle_s = self.with_fleet.start_s + INTERVAL_S / 2
        return compare_bills(household.tariff, middle_s, real, baseline, unseen_kwh, scenario.zone)

    @cached_property
    def true_change_w(self) -> Floats:
        """At the grid, in each interval."""
        return self.with_fleet.feeder_w - self.without_fleet.feeder_w

    @cached_property
    def reported_change_w(self) -> Floats:
        """The mean of the controller's `grid_change_w` in each interval. NaN where no unit had a baseline."""
        step_s, change_w = self.scenario.file.step_s, np.array(self.record.grid_change_w)
        known = ~np.isnan(change_w)
        # Each cycle's figure comes from the polls of the step before.
        interval = np.maximum((np.arange(len(change_w)) - 0.5) * step_s // INTERVAL_S, 0).astype(np.intp)
        length = len(self.with_fleet.start_s)
        counts = np.bincount(interval[known], minlength=length)
        sums_w = np.bincount(interval[known], change_w[known], length)
        means_w: Floats = np.divide(sums_w, counts, out=np.full(length, np.nan), where=counts > 0)
        return means_w

    def summary(self) -> dict[str, object]:
        settlement, homes = self.settlement, self.homes
        gains = [home.net_gain for home in homes if home.net_gain is not None]
        moved_wh = np.abs(self.true_change_w).sum() * INTERVAL_S / 3600
        reported_wh = np.nansum(np.abs(self.reported_change_w)) * INTERVAL_S / 3600
        on_battery_basis = all(plan.service.target_basis == "battery" for plan in self.scenario.plans)
        return {
            "scenario": self.scenario.file.name,
            "synthetic": self.scenario.file.synthetic,
            "units": len(homes),
            "days": self.scenario.file.days,
            "peak_kw": round(max(peak.with_fleet_w for peak in self.daily_peaks) / 1000, 2),
            "peak_without_fleet_kw": round(max(peak.without_fleet_w for peak in self.daily_peaks) / 1000, 2),
            "backup_minutes_lost": round(sum(max(h.dark_minutes - h.dark_minutes_without, 0.0) for h in homes), 1),
            "solar_lost_kwh": round(sum(home.solar_lost_kwh for home in homes), 2) + 0.0,
            "changed_at_grid_kwh": round(float(moved_wh) / 1000, 2),
            "reported_change_kwh": round(float(reported_wh) / 1000, 2),
            "currency": settlement.currency,
            "revenue": settlement.revenue_cents / 100,
            "to_owners": settlement.owners_cents / 100,
            "operator_net": (settlement.revenue_cents - settlement.owners_cents) / 100,
            "least_net_gain": min(gains, default=None),
            "mean_net_gain": _money(sum(gains) / len(gains)) if gains else None,
            "score": self.record.score(self.record.settled_w),
            "true_score": self.record.score(self.record.true_w) if on_battery_basis else None,
            "leases_lapsed": self.record.leases_lapsed,
            "most_flash_writes": self.record.most_flash_writes,
            "limit_violations": self.with_fleet.limit_violations,
            "problems": sorted(self.record.problems),
        }


def _terms(scenario: Scenario) -> Terms:
    """Monthly slabs are settled by whole calendar months."""
    market = scenario.file.market
    start, end = scenario.local(scenario.start_s), scenario.local(scenario.end_s)
    terms = Terms(
        start,
        end,
        market.share,
        energy_prices=scenario.prices,
        regulation_prices=scenario.regulation_prices,
        mileage_ratio=market.mileage_ratio,
        agreements=scenario.agreements,
        event_price_per_kw=market.event_price_per_kw,
    )
    if market.event_price_per_kw is not None:
        discharges = [plan for plan in scenario.plans if getattr(plan.service, "power_w", 0.0) < 0]
        terms = replace(terms, events=[(plan.start.timestamp(), plan.end.timestamp()) for plan in discharges])
    if any(tariff.slabs for tariff in scenario.agreements.tariffs):
        last_month = _first_of_month(end - timedelta(seconds=1))
        terms = replace(terms, start=_first_of_month(start), end=_first_of_month(last_month + timedelta(days=32)))
    return terms


def _first_of_month(moment: datetime) -> datetime:
    return moment.replace(day=1, hour=0, minute=0, second=0, microsecond=0)


def _as_columns(intervals: list[Interval], info: Info) -> Intervals:
    def column(name: str) -> Floats:
        return np.array([getattr(interval, name) for interval in intervals], dtype=np.float64)

    start_s = np.array([interval.start.timestamp() for interval in intervals])
    same_name = ("duration_s", "clock_trusted", "soc", "imported_wh", "exported_wh")
    baseline = ("baseline_charged_wh", "baseline_discharged_wh", "baseline_imported_wh", "baseline_exported_wh")
    ratings = ("capacity_wh", "max_charge_w", "max_discharge_w")
    return Intervals(
        start_s=start_s,
        received_s=start_s + column("duration_s"),
        charged_wh=column("leased_charged_wh"),
        discharged_wh=column("leased_discharged_wh"),
        all_charged_wh=column("charged_wh"),
        all_discharged_wh=column("discharged_wh"),
        paid_until_s=-np.inf,
        **{name: column(name) for name in (*same_name, *baseline)},
        **{name: np.full(len(intervals), getattr(info, name)) for name in ratings},
    )


def _money(amount: float) -> float:
    return round(amount, 2) + 0.0
