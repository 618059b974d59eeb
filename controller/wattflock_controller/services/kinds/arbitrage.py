"""Arbitrage, live: plan from measured SOC in another process, and follow the last good plan meanwhile."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import IDLE, Target
from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.grid.baseline_profile import Baselines
from wattflock_controller.grid.outlook import StepLimits
from wattflock_controller.planning import Battery, plan_arbitrage
from wattflock_controller.planning.homes_arbitrage import BaselineRange, HomesPlan, plan_homes_arbitrage
from wattflock_controller.planning.solver import ArbitrageSolver
from wattflock_controller.services.base import (
    PreviewContext,
    RunningService,
    ServiceContext,
    ServiceKind,
    ServiceStatus,
)
from wattflock_controller.services.checks import InputCheck
from wattflock_controller.services.fields import PERCENT, BasisField, InForm, Price
from wattflock_controller.services.planner import Planner
from wattflock_controller.services.planning_inputs import (
    OutagesAhead,
    Schedule,
    later_price_per_mwh,
    prices_ahead,
    usable_battery,
)
from wattflock_controller.services.priority import as_earnings
from wattflock_protocols.messages import Label

_SAME_POWER = 0.02  # of the fleet's rating
_SAME_SOC = 0.0075  # devices give SOC in whole percent
_MARGIN = 0.1
_FIRST_STEP_S = 300.0


class ArbitrageService(ServiceKind):
    """Buy low and sell high, planning again and again from measured SOC."""

    title = "Arbitrage"
    uses_room = True

    kind: Literal["arbitrage"]
    prices: Annotated[Label, InForm("Prices (upload them under Money)", "prices")] = Field(
        description="The name of an upload"
    )
    wear_cost_per_mwh: Annotated[Price, InForm("Wear cost (per MWh)")] = 0.0
    end_soc: Annotated[
        float | None,
        Field(ge=0, le=1, description="Where to leave the fleet"),
        InForm("End SOC (%, or empty)", scale=PERCENT),
    ] = None
    horizon_h: Annotated[float, Field(gt=0, le=168)] = 24.0
    replan_s: Annotated[float, Field(ge=1, le=86_400)] = 300.0
    basis: BasisField = "battery"

    @property
    def energy_prices(self) -> str:
        return self.prices

    def preview(self, context: PreviewContext) -> Floats | None:
        return preview_arbitrage(context, self.wear_cost_per_mwh, self.end_soc)

    def describe(self) -> str:
        return f"Arbitrage on the {self.prices} prices"

    def check_inputs(self, inputs: InputCheck) -> None:
        """Arbitrage promises no power to anybody, so only its prices are checked."""
        inputs.require_prices("service.prices", self.prices)

    def start(self, context: ServiceContext) -> RunningService:
        if self.basis == "grid" or context.owners.has_tariffs:
            return _HomesArbitrage(self, context)
        return _BatteryArbitrage(self, context)


class _Arbitrage(RunningService):
    """Plans again and again. A subclass says what is planned."""

    def __init__(self, service: ArbitrageService, context: ServiceContext) -> None:
        self._service = service
        self._context = context
        self._planner = Planner[Schedule](context.workers, service.replan_s)
        self._wear_cost_per_mwh = max(service.wear_cost_per_mwh, context.owners.wear_cost_per_mwh)

    def status(self) -> ServiceStatus:
        return ServiceStatus(planner_problem=self._planner.problem)

    def _planned(self, table: FleetTable, now: float, wall_s: float) -> Floats | None:
        """The plan's row for this moment."""
        service = self._service
        prices = self._context.catalog.prices.get(service.prices)

        def prepare() -> Callable[[], Schedule]:
            until_s = min(wall_s + 3600 * service.horizon_h, self._context.end_s)
            ahead = prices_ahead(prices, service.prices, wall_s, until_s)
            assert prices is not None
            self._context.owners.check_currency(prices.currency)
            return self._job(ahead, later_price_per_mwh(prices, ahead.end_s[-1]), table, now)

        schedule = self._planner.latest(now, (prices, self._context.grid.outages), prepare)
        return schedule.at(wall_s) if schedule else None

    def _outages(self, table: FleetTable, now: float) -> OutagesAhead:
        return OutagesAhead.of(self._context.grid.outlook(self._context.groups), table, now)

    def _end_soc(self, ahead: Schedule) -> float | None:
        return self._service.end_soc if ahead.end_s[-1] >= self._context.end_s else None

    @abstractmethod
    def _job(self, ahead: Schedule, later_per_mwh: float, table: FleetTable, now: float) -> Callable[[], Schedule]: ...


class _BatteryArbitrage(_Arbitrage):
    """The batteries alone, as if they would otherwise be idle."""

    def target(self, table: FleetTable, now: float, wall_s: float) -> Target:
        none_usable = not (table.usable(now) & (table.continuous | table.stepped)).any()
        if none_usable and (table.power_cut & table.in_scope).any():  # which is no fault of the planner's
            return IDLE
        planned_w = self._planned(table, now, wall_s)
        if planned_w is None:
            return IDLE
        return as_earnings(Target(float(planned_w), sustained_w=float(planned_w)), table, now)

    def _job(self, ahead: Schedule, later_per_mwh: float, table: FleetTable, now: float) -> Callable[[], Schedule]:
        battery = usable_battery(table, now)
        outages, end_soc = self._outages(table, now), self._end_soc(ahead)
        return partial(_solve_around, outages, battery, ahead, self._wear_cost_per_mwh, end_soc, later_per_mwh)


class _HomesArbitrage(_Arbitrage):
    """Changes from the homes' baselines, with the owners' repayments counted as costs."""

    def __init__(self, service: ArbitrageService, context: ServiceContext) -> None:
        super().__init__(service, context)
        self._owed = 0.0  # the planned rise in the owners' bills, so far in this month
        self._counted_at: datetime | None = None

    def target(self, table: FleetTable, now: float, wall_s: float) -> Target:
        units = table.usable(now) & (table.continuous | table.stepped)
        if not units.any():  # as when the sun needs every battery, which is no fault of the planner's
            return IDLE
        planned = self._planned(table, now, wall_s)
        change_w, bills_per_h = (0.0, 0.0) if planned is None else map(float, planned)
        self._count_bills(bills_per_h, wall_s)
        released_change_w = np.nan_to_num(table.released_w - table.baseline_w).sum(where=units)
        # Left to their owners, batteries follow the load better than any setpoint, and wear no flash.
        tolerance_w = _SAME_POWER * table.rating_w.sum(where=units)
        if planned is None or max(abs(change_w), abs(released_change_w)) <= tolerance_w:
            return IDLE
        power_w = change_w
        if self._service.basis == "battery":
            power_w += np.nan_to_num(table.baseline_w).sum(where=units)
        return as_earnings(Target(power_w, sustained_w=power_w), table, now)

    def _count_bills(self, bills_per_h: float, wall_s: float) -> None:
        at, before = datetime.fromtimestamp(wall_s, UTC), self._counted_at
        self._counted_at = at
        if before is None or before.month != at.month:
            self._owed = 0.0
        else:
            hours = min((at - before).total_seconds(), _FIRST_STEP_S) / 3600
            self._owed = max(self._owed + bills_per_h * hours, 0.0)  # a saving that was only planned is not spent

    def _job(self, ahead: Schedule, later_per_mwh: float, table: FleetTable, now: float) -> Callable[[], Schedule]:
        battery, outages = usable_battery(table, now), self._outages(table, now)
        ahead = outages.cut(_in_short_steps(ahead))
        present = Baselines.of(table, table.usable(now) & (table.continuous | table.stepped))
        assert present is not None  # or there would have been no battery
        middle_s = (ahead.start_s + ahead.end_s) / 2
        least, most, certainty = self._context.grid.baselines.range(middle_s, present)
        powers_w = least.battery_w, most.battery_w, least.imported_w, least.exported_w
        baseline = BaselineRange._make((least.soc, most.soc, *battery.capacity_wh * np.array(powers_w), certainty))
        if self._service.basis == "grid":  # the table's ratings are then changes from the present baseline
            baseline_w = battery.capacity_wh * float(present.battery_w)
            charge_w, discharge_w = max(battery.charge_w + baseline_w, 0.0), max(battery.discharge_w - baseline_w, 0.0)
            battery = replace(battery, charge_w=charge_w, discharge_w=discharge_w)
        extra_soc = battery.soc - float(present.soc)
        end_soc = self._end_soc(ahead)
        plan = partial(
            plan_homes_arbitrage,
            baseline=baseline,
            retail=self._context.owners.retail_prices(table, now, middle_s),
            extra_soc=extra_soc if abs(extra_soc) > _SAME_SOC else 0.0,
            end_extra_soc=None if end_soc is None else end_soc - float(least.soc[-1]),
            owed=self._owed,
            margin=_MARGIN,
            wear_cost_per_mwh=self._wear_cost_per_mwh,
            later_price_per_mwh=later_per_mwh,
        )
        return partial(_solve_for_homes, plan, outages, battery, ahead)


def preview_arbitrage(context: PreviewContext, wear_cost_per_mwh: float, end_soc: float | None) -> Floats | None:
    """For the batteries alone. In a step with no price, the fleet rests."""
    priced = ~np.isnan(context.price_per_mwh)
    if not priced.any():
        return None
    start_s, per_mwh = context.start_s[priced], context.price_per_mwh[priced]
    prices = Schedule(start_s, start_s + context.step_s, per_mwh)
    power_w = np.zeros(len(priced))
    limits = context.limits and StepLimits(*(column[priced] for column in context.limits))
    later_per_mwh = float(np.median(per_mwh))
    power_w[priced] = _solve(context.battery, prices, wear_cost_per_mwh, end_soc, later_per_mwh, limits).values
    return power_w


def _in_short_steps(prices: Schedule) -> Schedule:
    """The baseline changes within a price's hour, and its present value says little of more than a few minutes."""
    first_s, last_s = prices.start_s[0], prices.end_s[-1]
    half_hours_s = np.arange(first_s // 1800 * 1800 + 1800, last_s, 1800)
    return prices.cut_at(np.append(half_hours_s, min(first_s + _FIRST_STEP_S, last_s)))


def _solve_for_homes(
    plan: Callable[..., HomesPlan], outages: OutagesAhead, battery: Battery, prices: Schedule
) -> Schedule:
    hours = (prices.end_s - prices.start_s) / 3600
    battery, limits = outages.limits(battery, prices.start_s, prices.end_s)
    change_w, bill_change, _ = plan(battery, prices.values, hours, limits=limits)
    return Schedule(prices.start_s, prices.end_s, np.column_stack((change_w, bill_change / hours)))


def _solve_around(
    outages: OutagesAhead,
    battery: Battery,
    prices: Schedule,
    wear_cost_per_mwh: float,
    end_soc: float | None,
    later_per_mwh: float,
) -> Schedule:
    prices = outages.cut(prices)
    battery, limits = outages.limits(battery, prices.start_s, prices.end_s)
    return _solve(battery, prices, wear_cost_per_mwh, end_soc, later_per_mwh, limits)


def _solve(
    battery: Battery,
    prices: Schedule,
    wear_cost_per_mwh: float,
    end_soc: float | None,
    later_per_mwh: float,
    limits: StepLimits | None = None,
) -> Schedule:
    hours = (prices.end_s - prices.start_s) / 3600
    if end_soc is not None:  # the operator's wish, which is followed as far as the taper allows
        battery = replace(battery, taper_from_soc=1.0)
        end_soc = _reachable_soc(battery, end_soc, hours.sum())
    end_value_per_mwh = max(later_per_mwh - wear_cost_per_mwh, 0.0)
    if limits:
        solver = ArbitrageSolver(battery, wear_cost_per_mwh, end_soc, end_value_per_mwh)
        soc, _ = solver.solve(prices.values, hours, battery.soc, limits)
        return Schedule(prices.start_s, prices.end_s, battery.energy_wh(soc) / hours)
    plan = plan_arbitrage(
        battery,
        prices.values,
        hours,
        wear_cost_per_mwh=wear_cost_per_mwh,
        end_soc=end_soc,
        end_value_per_mwh=end_value_per_mwh,
    )
    return Schedule(prices.start_s, prices.end_s, plan.power_w)


def _reachable_soc(battery: Battery, wanted_soc: float, hours: float) -> float | None:
    """The SOC nearest to the wanted one that there is still time for, or None if that is outside the limits."""
    soc_per_w = hours / battery.capacity_wh
    highest = battery.soc + soc_per_w * battery.charge_w * battery.charge_efficiency
    lowest = battery.soc - soc_per_w * battery.discharge_w / battery.discharge_efficiency
    allowed = min(max(wanted_soc, battery.soc_min), battery.soc_max)
    reachable = min(max(allowed, lowest), highest)
    return reachable if battery.soc_min <= reachable <= battery.soc_max else None
