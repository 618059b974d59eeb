"""Peak shaving, live, and regulation beside it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from functools import partial
from types import MappingProxyType
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import AfterValidator, Field, field_validator

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import IDLE, Resting, Target
from wattflock_controller.feeds import Series
from wattflock_controller.feeds.catalog import LIVE
from wattflock_controller.feeds.series import load_w
from wattflock_controller.feeds.signals import Recording
from wattflock_controller.feeds.stamps import find_zone
from wattflock_controller.foundation.models import Moment, Strict
from wattflock_controller.planning.forecast import Forecaster
from wattflock_controller.planning.peak.comparison import plan_day
from wattflock_controller.planning.peak.joint import Market, Site
from wattflock_controller.planning.peak.scenarios import signal_days
from wattflock_controller.planning.peak.tariff import Tariff
from wattflock_controller.planning.peak.threshold import ceiling_w, headroom_w, underestimate_w
from wattflock_controller.services.base import RunningService, ServiceContext, ServiceKind, ServiceStatus
from wattflock_controller.services.checks import FleetCheck, InputCheck, NotGrantedError
from wattflock_controller.services.fields import (
    KILO,
    BasisField,
    Capacity,
    InForm,
    Price,
    power_text,
)
from wattflock_controller.services.planner import Planner
from wattflock_controller.services.planning_inputs import usable_battery
from wattflock_controller.services.priority import Claims, FleetOffer, as_commitment, stack, with_shares
from wattflock_controller.services.sites import AGENTS, Coverage, Demand, SiteState, Window
from wattflock_protocols import InputError
from wattflock_protocols.messages import Label
from wattflock_protocols.topics import Id

from .regulation import Regulation

_RESTING = Resting(share_of_range=0.75)  # most of it is kept for a peak, with some room for the signal
_MARGIN = 0.005  # of the threshold, for the fleet's lag and noise
_SOONEST_CYCLES, _SOONEST_S = 3, 1.5
_REFILL_H = 0.5
_SCENARIOS = 10
_REPLAN_AT = 0.15  # a change in the fleet, as while units come back after a restart
_RETRY_S = 60.0


def _known_zone(name: str) -> str:
    try:
        find_zone(name)
    except InputError:
        raise ValueError("should be a time zone, such as Asia/Karachi or UTC+05:00") from None
    return name


class DailyPlan(Strict):
    """Plan the threshold and the capacity anew for each day, as `wattflock plan joint --billing month` does."""

    load: Label | None = Field(default=None, description="An upload of past load. What is measured later is added")
    signals: Label | None = Field(default=None, description="Past days of signal. Needed if there is a capacity")
    demand_charge_per_kw: Price
    energy_price_per_mwh: Price = 0.0
    wear_cost_per_mwh: Price = 0.0
    capacity_price_per_mwh: Price = 0.0
    mismatch_penalty_per_mwh: Price = 0.0
    least_score: float = Field(
        default=0.8, ge=0, le=1, strict=True, description="The pjm-2025 score to plan for. With 0, no score is held"
    )
    confidence: float = Field(
        default=0.95, gt=0, le=1, strict=True, description="The share of half hours that must reach that score"
    )


class PeakService(ServiceKind):
    """Hold each demand window of a site under a threshold, and regulate as well if there is a capacity."""

    title = "Peak shaving"
    whole_fleet_only = True

    kind: Literal["peak"]
    threshold_w: Annotated[Capacity, InForm("Threshold (kW)", scale=KILO)]
    site: Annotated[Id | None, InForm("Meter (empty for the agents' sum)", "text")] = Field(
        default=None, description="A meter with the whole fleet behind it, or null for the agents' sum"
    )
    window_s: Annotated[
        int,
        Field(ge=5, le=3600, strict=True),
        InForm("Demand window", "choice", choices={900: "15 minutes", 1800: "30 minutes"}),
    ] = 900
    timezone: Annotated[Label, AfterValidator(_known_zone), InForm("Time zone", "timezone")] = "UTC"
    billing_day: Annotated[
        int,
        Field(ge=1, le=28, strict=True, description="Of the month, on which a period begins"),
        InForm("Billing starts on day"),
    ] = 1
    peak_since: Moment | None = Field(default=None, description="Forget peaks before this, as after a meter's fault")
    capacity_w: Annotated[Capacity, InForm("Regulation (kW, each way)", scale=KILO)] = Field(
        default=0.0, description="For regulation, each way"
    )
    signal: Annotated[Label, InForm("Signal", "signal")] = LIVE
    daily_plan: DailyPlan | None = None
    basis: BasisField = "battery"

    @field_validator("window_s")
    @classmethod
    def _fits_the_clock(cls, window_s: int) -> int:
        if 3600 % window_s:
            raise ValueError("should divide an hour, as 900 and 1800 do")
        return window_s

    @property
    def regulates(self) -> bool:
        return self.capacity_w > 0

    @property
    def regulation_w(self) -> float:
        return self.capacity_w

    def describe(self) -> str:
        text = f"Hold {self.site or 'the homes'} under {power_text(self.threshold_w)}"
        if self.regulates:
            text += f", regulating with {power_text(self.capacity_w)}"
        if self.daily_plan:
            text += ", planned anew each day"
        return text

    def check_inputs(self, inputs: InputCheck) -> None:
        inputs.require_signal("service.signal", self.signal)
        daily = self.daily_plan
        if daily is None:
            return
        if daily.load and daily.load not in inputs.catalog.loads:
            raise NotGrantedError("service.daily_plan.load", "No load has been uploaded under that name")
        if self.regulates and daily.signals not in inputs.catalog.recordings:
            raise NotGrantedError("service.daily_plan.signals", "To plan a capacity, name an upload of past signals")
        if self.window_s % 300:
            raise NotGrantedError("service.window_s", "A daily plan needs windows that are a multiple of 5 minutes")

    def check_fleet(self, fleet: FleetCheck) -> None:
        fleet.require_regulation("service.capacity_w", self.capacity_w, "service.capacity_w", self.capacity_w)

    def start(self, context: ServiceContext) -> RunningService:
        return _PeakShaving(self, context)


class _Plan(NamedTuple):
    capacity_w: float
    threshold_w: float
    forecast_w: Mapping[float, float] = MappingProxyType({})  # by each window's start
    headroom_w: float = 0.0


class _PeakShaving(RunningService):
    def __init__(self, service: PeakService, context: ServiceContext) -> None:
        self._service = service
        self._sites = context.sites
        self._catalog = context.catalog
        self._owners = context.owners
        self._planner = Planner[_Plan](context.workers, math.inf, _RETRY_S)
        self._regulation: Regulation | None = None
        if service.regulates:
            capacity_w = service.capacity_w
            self._regulation = Regulation.started(
                context, service.signal, capacity_w, capacity_w, _RESTING, may_take_turns=False
            )
        self._site = service.site or AGENTS
        self._demand = Demand(self._site, service.window_s, find_zone(service.timezone), context.sites, service.basis)
        self._coverage: Coverage | None = None
        self._state: SiteState | None = None
        self._today = date.min
        self._planned_for_wh = 0.0
        self._peak_w = 0.0
        self._peak_window_s = math.nan
        self._last_hour: list[Window] = []

    def status(self) -> ServiceStatus:
        status = self._regulation.status() if self._regulation else ServiceStatus()
        return status._replace(
            planner_problem=self._planner.problem, meter_problem=self._meter_problem(), site=self._state
        )

    def _meter_problem(self) -> str | None:
        if not self._demand.silent:
            return _coverage_problem(self._coverage)
        what = f"The meter {self._site} is silent" if self._site else "Too few agents report their house's load"
        return what + (
            ", so the threshold cannot be held" if self._demand.load_w is None else ", so its last load is assumed"
        )

    def target(self, table: FleetTable, now: float, wall_s: float) -> Target:
        demand, offer, window_s = self._demand, FleetOffer.of(table, now), self._service.window_s
        demand.update(table, now, wall_s)
        self._coverage = Coverage.of(table) if self._site == AGENTS else None
        if demand.start_s != self._peak_window_s:
            self._open_window(wall_s)
        plan = self._plan(table, now)
        if self._regulation:
            self._regulation.offer(plan.capacity_w)
        if demand.load_w is None:
            target = self._regulation.target(table, now) if self._regulation else IDLE
            return as_commitment(target, table, now)

        misses_w = [
            past.load_w - plan.forecast_w[past.start_s] for past in self._last_hour if past.start_s in plan.forecast_w
        ]
        # A peak that has been set is paid for, so nothing is gained by staying under it.
        threshold_w = max(plan.threshold_w + underestimate_w(misses_w, window_s, plan.headroom_w), self._peak_w)
        self._state = SiteState(demand.load_w, demand.grid_w, threshold_w, demand.mean_w, self._peak_w, self._coverage)
        aim_w = threshold_w * (1 - _MARGIN)
        room_w = aim_w - demand.load_w
        target = self._regulation.target(table, now, most_base_w=room_w) if self._regulation else IDLE
        if target.power_w is None or not target.assigned_w:  # not regulating, so refill under the line
            units = table.usable(now) & (table.continuous | table.stepped)
            full_soc = table.baseline_soc if self._service.basis == "grid" else table.soc_max
            refill_w = (table.capacity_wh * np.fmax(full_soc - table.soc, 0)).sum(where=units) / _REFILL_H
            claims, borrow_w = Claims(earning_w=min(float(refill_w), max(room_w, 0.0))), 0.0
            target = Target(0.0, sustained_w=min(claims.earning_w, room_w))
        else:
            claims = Claims(committed_w=target.power_w)
            borrow_w = min(target.assigned_w, max(offer.up_w + min(room_w, 0.0), 0.0))
            target = target._replace(sustained_w=min(room_w, 0.0))
        left_s, soonest_s = demand.start_s + window_s - wall_s, max(_SOONEST_CYCLES * demand.step_s, _SOONEST_S)
        most_w = ceiling_w(aim_w, demand.excess_ws(aim_w), left_s, window_s, borrow_w, soonest_s)
        target = with_shares(target, stack(offer, claims._replace(ceiling_w=most_w - demand.load_w)))
        if target.regulating and target.power_w is not None:  # no prediction may lead the fleet over the ceiling
            most_change_w = 0.0 if target.shares.grid_limit_w else most_w - demand.load_w - target.power_w
            outlook_w = tuple(min(change_w, most_change_w) for change_w in target.regulating.outlook_w)
            target = target._replace(regulating=target.regulating._replace(outlook_w=outlook_w))
        return target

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
            made = self._planner.plan
        else:
            capacity_wh = float(table.capacity_wh.sum(where=table.usable(now)))
            if not math.isclose(capacity_wh, self._planned_for_wh, rel_tol=_REPLAN_AT):
                self._planned_for_wh = capacity_wh
            past, signals = self._catalog.loads.get(daily.load or ""), self._catalog.recordings.get(daily.signals or "")
            made = self._planner.latest(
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
        repaid_per_mwh = self._owners.cycling_cost_per_mwh(table, now, self._demand.start_s)
        tariff = replace(tariff, wear_cost_per_mwh=tariff.wear_cost_per_mwh + repaid_per_mwh)
        market = Market(**daily.model_dump(include=set(Market.__dataclass_fields__)))
        site = Site(usable_battery(table, now), tariff, market, self._service.capacity_w, billing="month")
        measured = list(self._sites.windows[self._site])
        return partial(_solve, site, past, measured, self._service.timezone, self._today, signals, self._peak_w)


def _coverage_problem(coverage: Coverage | None) -> str | None:
    if coverage is None or coverage.homes_counted == coverage.homes:
        return None
    return (
        f"Only {coverage.homes_counted:,} of {coverage.homes:,} homes report their load. The others are not in the "
        "site's load, so its true peak is higher. Give the program a meter"
    )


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
    misses_w = loads.recent_misses_w(day, _SCENARIOS) if site.most_capacity_w else []
    plan = plan_day(site, forecast_w, days, _SCENARIOS, peak_w, misses_w)
    by_start_w = dict(zip(loads.start_s[-1].tolist(), forecast_w.tolist(), strict=True))
    return _Plan(plan.capacity_w, plan.threshold_w, by_start_w, headroom_w(forecast_w, peak_w))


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
