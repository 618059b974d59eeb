"""Arbitrage, live: plan from measured SOC in another process, and follow the last good plan meanwhile."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Literal

from pydantic import Field

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import IDLE, Target
from wattflock_controller.feeds import Series
from wattflock_controller.planning import Battery, plan_arbitrage
from wattflock_controller.services.base import RunningService, ServiceContext, ServiceKind, ServiceStatus
from wattflock_controller.services.checks import InputCheck
from wattflock_controller.services.fields import PERCENT, InForm, Price
from wattflock_controller.services.planner import Planner
from wattflock_controller.services.planning_inputs import Schedule, prices_ahead, usable_battery
from wattflock_controller.services.priority import as_earnings
from wattflock_protocols.messages import Label


class ArbitrageService(ServiceKind):
    """Buy low and sell high, planning again and again from measured SOC."""

    title = "Arbitrage"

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

    def describe(self) -> str:
        return f"Arbitrage on the {self.prices} prices"

    def check_inputs(self, inputs: InputCheck) -> None:
        """Arbitrage promises no power to anybody, so only its prices are checked."""
        inputs.require_prices("service.prices", self.prices)

    def start(self, context: ServiceContext) -> RunningService:
        return _Arbitrage(self, context)


class _Arbitrage(RunningService):
    def __init__(self, service: ArbitrageService, context: ServiceContext) -> None:
        self._service = service
        self._context = context
        self._planner = Planner[Schedule](context.workers, service.replan_s)

    def target(self, table: FleetTable, now: float, wall_s: float) -> Target:
        prices = self._context.catalog.prices.get(self._service.prices)
        schedule = self._planner.latest(now, (prices,), lambda: self._job(prices, table, now, wall_s))
        planned_w = schedule.at(wall_s) if schedule else None
        if planned_w is None:
            return IDLE
        return as_earnings(Target(float(planned_w), sustained_w=float(planned_w)), table, now)

    def status(self) -> ServiceStatus:
        return ServiceStatus(planner_problem=self._planner.problem)

    def _job(self, prices: Series | None, table: FleetTable, now: float, wall_s: float) -> Callable[[], Schedule]:
        service = self._service
        until_s = min(wall_s + 3600 * service.horizon_h, self._context.end_s)
        ahead = prices_ahead(prices, service.prices, wall_s, until_s)
        end_soc = service.end_soc if ahead.end_s[-1] >= self._context.end_s else None
        return partial(_solve, usable_battery(table, now), ahead, service.wear_cost_per_mwh, end_soc)


def _solve(battery: Battery, prices: Schedule, wear_cost_per_mwh: float, end_soc: float | None) -> Schedule:
    hours = (prices.end_s - prices.start_s) / 3600
    if end_soc is not None:
        end_soc = _reachable_soc(battery, end_soc, hours.sum())
    plan = plan_arbitrage(battery, prices.values, hours, wear_cost_per_mwh=wear_cost_per_mwh, end_soc=end_soc)
    return Schedule(prices.start_s, prices.end_s, plan.power_w)


def _reachable_soc(battery: Battery, wanted_soc: float, hours: float) -> float | None:
    """The SOC nearest to the wanted one that there is still time for, or None if that is outside the limits."""
    soc_per_w = hours / battery.capacity_wh
    highest = battery.soc + soc_per_w * battery.charge_w * battery.charge_efficiency
    lowest = battery.soc - soc_per_w * battery.discharge_w / battery.discharge_efficiency
    allowed = min(max(wanted_soc, battery.soc_min), battery.soc_max)
    reachable = min(max(allowed, lowest), highest)
    return reachable if battery.soc_min <= reachable <= battery.soc_max else None
