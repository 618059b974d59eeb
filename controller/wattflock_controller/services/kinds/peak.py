"""Peak shaving, live, and regulation beside it."""

import math
from collections.abc import Callable, Mapping
from datetime import date, datetime, time, timedelta
from functools import partial
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import IDLE, Target
from wattflock_controller.feeds import Series
from wattflock_controller.feeds.catalog import SeriesCatalog
from wattflock_controller.feeds.series import load_w
from wattflock_controller.feeds.signals import Recording
from wattflock_controller.feeds.stamps import find_zone
from wattflock_controller.foundation.worker_pool import WorkerPool
from wattflock_controller.planning.forecast import Forecaster
from wattflock_controller.planning.peak.comparison import plan_day
from wattflock_controller.planning.peak.joint import Market, Site
from wattflock_controller.planning.peak.scenarios import signal_days
from wattflock_controller.planning.peak.tariff import Tariff
from wattflock_controller.planning.peak.threshold import ceiling_w, underestimate_w
from wattflock_controller.services.planner import Planner
from wattflock_controller.services.priority import Claims, FleetOffer, stack, with_shares
from wattflock_controller.services.programs import DailyPlan, PeakService
from wattflock_controller.services.sites import AGENTS, Demand, Sites, Window
from wattflock_protocols import InputError

from .arbitrage import usable_battery
from .regulation import Regulation

REGULATING_SOC = 0.75  # of the range: most of it kept for a peak, and some room for the signal

_MARGIN = 0.005  # of the threshold, for the fleet's lag and noise
_SOONEST_CYCLES, _SOONEST_S = 3, 1.5
_REFILL_H = 0.5
_SCENARIOS = 10
_REPLAN_AT = 0.15  # a change in the fleet, as while units come back after a restart
_RETRY_S = 60.0


class SiteState(NamedTuple):
    load_w: float
    grid_w: float
    threshold_w: float
    window_w: float
    peak_w: float


class _Plan(NamedTuple):
    capacity_w: float
    threshold_w: float
    forecast_w: Mapping[float, float] = MappingProxyType({})  # by each window's start


class PeakShaving:
    def __init__(
        self,
        service: PeakService,
        regulation: Regulation | None,
        sites: Sites,
        catalog: SeriesCatalog,
        workers: WorkerPool,
    ) -> None:
        self.state: SiteState | None = None
        self.planner = Planner[_Plan](workers, math.inf, _RETRY_S)
        self._service, self._regulation, self._sites, self._catalog = service, regulation, sites, catalog
        self._site = service.site or AGENTS
        self._demand = Demand(self._site, service.window_s, find_zone(service.timezone), sites)
        self._today, self._planned_for_wh = date.min, 0.0
        self._peak_w, self._peak_window_s = 0.0, math.nan
        self._last_hour: list[Window] = []

    @property
    def meter_problem(self) -> str | None:
        if not self._demand.silent:
            return None
        what = f"The meter {self._site} is silent" if self._site else "Too few agents report their house's load"
        return what + (
            ", so the threshold cannot be held" if self._demand.load_w is None else ", so its last load is assumed"
        )

    def target(self, table: FleetTable, now: float, wall_s: float) -> Target:
        demand, offer, window_s = self._demand, FleetOffer.of(table, now), self._service.window_s
        demand.update(table, now, wall_s)
        if demand.start_s != self._peak_window_s:
            self._open_window(wall_s)
        plan = self._plan(table, now)
        if self._regulation:
            self._regulation.offer(plan.capacity_w)
        if demand.load_w is None:
            target = self._regulation.target(table, now) if self._regulation else IDLE
            return (
                target
                if target.power_w is None
                else with_shares(target, stack(offer, Claims(committed_w=target.power_w)))
            )

        misses_w = [
            past.load_w - plan.forecast_w[past.start_s] for past in self._last_hour if past.start_s in plan.forecast_w
        ]
        # A peak that has been set is paid for, so nothing is gained by staying under it.
        threshold_w = max(plan.threshold_w + underestimate_w(misses_w, window_s), self._peak_w)
        self.state = SiteState(demand.load_w, demand.grid_w, threshold_w, demand.mean_w, self._peak_w)
        aim_w = threshold_w * (1 - _MARGIN)
        room_w = aim_w - demand.load_w
        target = self._regulation.target(table, now, most_base_w=room_w) if self._regulation else IDLE
        if target.power_w is None or not target.assigned_w:  # not regulating, so refill under the line
            units = table.usable(now) & (table.continuous | table.stepped)
            refill_w = (table.capacity_wh * np.maximum(table.soc_max - table.soc, 0)).sum(where=units) / _REFILL_H
            claims, borrow_w = Claims(earning_w=min(float(refill_w), max(room_w, 0.0))), 0.0
            target = Target(0.0, sustained_w=min(claims.earning_w, room_w))
        else:
            claims = Claims(committed_w=target.power_w)
            borrow_w = min(target.assigned_w, max(offer.up_w + min(room_w, 0.0), 0.0))
            target = target._replace(sustained_w=target.sustained_w + min(room_w, 0.0))
        left_s, soonest_s = demand.start_s + window_s - wall_s, max(_SOONEST_CYCLES * demand.step_s, _SOONEST_S)
        most_w = ceiling_w(aim_w, demand.excess_ws(aim_w), left_s, window_s, borrow_w, soonest_s)
        return with_shares(target, stack(offer, claims._replace(ceiling_w=most_w - demand.load_w)))

    def _open_window(self, wall_s: float) -> None:
        zone = find_zone(self._service.timezone)
        if (today := datetime.fromtimestamp(wall_s, zone).date()) != self._today:
            self._today = today  # a new object, which is the planner's cue
        billing_day = self._service.billing_day
        month = today if today.day >= billing_day else today.replace(day=1) - timedelta(1)
        period_start_s = datetime.combine(month.replace(day=billing_day), time(), zone).timestamp()
        since_s = max(period_start_s, self._service.peak_since.timestamp() if self._service.peak_since else 0)
        closed = [past for past in self._sites.since(self._site, since_s) if past.start_s < self._demand.start_s]
        self._peak_w, self._peak_window_s = (
            max((past.billed_w for past in closed), default=0.0),
            self._demand.start_s,
        )
        self._last_hour = [past for past in closed if past.start_s >= self._demand.start_s - 3600]

    def _plan(self, table: FleetTable, now: float) -> _Plan:
        """The operator's figures stand until there is a plan, and their capacity is never exceeded."""
        service, daily = self._service, self._service.daily_plan
        if daily is None or not table.usable(now).any():
            made = self.planner.plan
        else:
            capacity_wh = float(table.capacity_wh.sum(where=table.usable(now)))
            if not math.isclose(capacity_wh, self._planned_for_wh, rel_tol=_REPLAN_AT):
                self._planned_for_wh = capacity_wh
            past, signals = self._catalog.loads.get(daily.load or ""), self._catalog.recordings.get(daily.signals or "")
            made = self.planner.latest(
                now,
                (self._today, self._planned_for_wh, past, signals),
                lambda: self._job(daily, past, signals, table, now),
            )
        return made or _Plan(service.capacity_w, service.threshold_w)

    def _job(
        self, daily: DailyPlan, past: Series | None, signals: Recording | None, table: FleetTable, now: float
    ) -> Callable[[], _Plan]:
        if self._service.capacity_w and signals is None:
            raise InputError(f"there is no signal called {daily.signals}")
        tariff = Tariff(**daily.model_dump(include=set(Tariff.__dataclass_fields__)), window_s=self._service.window_s)
        market = Market(**daily.model_dump(include=set(Market.__dataclass_fields__)))
        site = Site(usable_battery(table, now), tariff, market, self._service.capacity_w)
        measured = list(self._sites.windows[self._site])
        return partial(_solve, site, past, measured, self._service.timezone, self._today, signals, self._peak_w)


def _solve(
    site: Site,
    past: Series | None,
    measured: list[Window],
    timezone: str,
    day: date,
    signals: Recording | None,
    peak_w: float,
) -> _Plan:
    loads = Forecaster(_history(past, measured, timezone), site.tariff.window_s, until=day)
    forecast_w = loads.forecast_w(day)
    days = signal_days(signals) if signals else np.zeros((1, len(forecast_w)))
    plan = plan_day(site, forecast_w, days, _SCENARIOS, peak_w)
    return _Plan(
        plan.capacity_w, plan.threshold_w, dict(zip(loads.start_s[-1].tolist(), forecast_w.tolist(), strict=True))
    )


def _history(past: Series | None, measured: list[Window], timezone: str) -> Series:
    """An upload, and then what has been measured since it ends."""
    rows = np.column_stack((past.start_s, past.duration_s, load_w(past))) if past else np.zeros((0, 3))
    ends_s = past.end_s[-1] if past else 0.0
    later = []
    for window in sorted(measured):
        if window.start_s >= ends_s and 2 * window.measured_s >= window.span_s:
            later.append((window.start_s, window.span_s, window.load_w))
            ends_s = window.start_s + window.span_s
    if not past and not later:
        raise InputError("the site has too little history: none of its load has been uploaded or measured")
    start_s, duration_s, values = np.vstack((rows, np.reshape(later, (-1, 3)))).T
    return Series("the site's load", "", "load", "load", "W", start_s, duration_s, values, timezone=timezone)
