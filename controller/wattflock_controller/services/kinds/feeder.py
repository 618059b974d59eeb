"""Community storage, live: the units under each transformer are one battery, with a schedule of its own."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import IDLE, Parts, Shares, Target
from wattflock_controller.feeds import Series
from wattflock_controller.foundation.arrays import Flags, Floats
from wattflock_controller.planning import Battery
from wattflock_controller.planning.feeder import plan_transformer
from wattflock_controller.services.base import (
    PreviewContext,
    RunningService,
    ServiceContext,
    ServiceKind,
    ServiceStatus,
)
from wattflock_controller.services.checks import InputCheck
from wattflock_controller.services.fields import BasisField, InForm, Price
from wattflock_controller.services.planner import Planner
from wattflock_controller.services.planning_inputs import Schedule, prices_ahead
from wattflock_protocols.messages import Label

from .arbitrage import preview_arbitrage

_HORIZON_S = 86_400


class FeederService(ServiceKind):
    """Give the continuous units under each transformer a schedule of their own, for the next 24 hours' prices."""

    title = "Arbitrage by transformer"
    runs_in_parts = True
    whole_fleet_only = True

    kind: Literal["feeder"]
    prices: Annotated[Label, InForm("Prices (upload them under Money)", "prices")] = Field(
        description="The name of an upload"
    )
    min_profit_per_mwh: Annotated[Price, InForm("Least profit (per MWh)")] = 0.0
    replan_s: Annotated[float, Field(ge=1, le=86_400)] = 300.0
    basis: BasisField = "battery"

    @property
    def prices_for_seats(self) -> str:
        return self.prices

    @property
    def energy_prices(self) -> str:
        return self.prices

    def preview(self, context: PreviewContext) -> Floats | None:
        """As one battery, so it is the most that the transformers' schedules could do."""
        return preview_arbitrage(context, self.min_profit_per_mwh, None)

    def describe(self) -> str:
        return f"A schedule for each transformer, on the {self.prices} prices"

    def check_inputs(self, inputs: InputCheck) -> None:
        inputs.require_prices("service.prices", self.prices)

    def start(self, context: ServiceContext) -> RunningService:
        return _Feeder(self, context)


class _Feeder(RunningService):
    def __init__(self, service: FeederService, context: ServiceContext) -> None:
        self._service = service
        self._context = context
        self._planner = Planner[Schedule](context.workers, service.replan_s)

    def target(self, table: FleetTable, now: float, wall_s: float) -> Target:
        prices = self._context.catalog.prices.get(self._service.prices)
        schedule = self._planner.latest(
            now, (prices, self._context.grid.outages), lambda: self._job(prices, table, now, wall_s)
        )
        power_w = schedule.at(wall_s) if schedule else None
        if power_w is None:
            return IDLE
        total_w = float(np.nansum(power_w))
        return Target(total_w, shares=Shares(earnings_w=total_w), parts=Parts(table.node.copy(), power_w))

    def status(self) -> ServiceStatus:
        return ServiceStatus(planner_problem=self._planner.problem)

    def _job(self, prices: Series | None, table: FleetTable, now: float, wall_s: float) -> Callable[[], Schedule]:
        grid = self._context.grid
        ahead = prices_ahead(prices, self._service.prices, wall_s, min(wall_s + _HORIZON_S, self._context.end_s))
        # The starts of the next 24 hours, in the order of the hours of the day.
        hour = int(wall_s // 3600)
        hours_s = np.roll(3600.0 * (hour + np.arange(1, 25)), (hour + 1) % 24)
        repaid_per_mwh = self._context.owners.cycling_cost_per_mwh(table, now, wall_s)
        return partial(
            _solve,
            table=table.copy(),
            units=table.usable(now) & table.continuous,
            hourly_w=np.nan_to_num(grid.profiles.hourly_w(table)),
            reserve=np.column_stack([grid.reserve_soc(table, at_s) for at_s in hours_s]),
            rating_w=grid.tree.rating_w,
            unseen_w=grid.unseen_w.copy(),
            prices=ahead,
            min_profit_per_mwh=self._service.min_profit_per_mwh + repaid_per_mwh,
        )


def _solve(
    table: FleetTable,
    units: Flags,
    hourly_w: Floats,
    reserve: Floats,
    rating_w: Floats,
    unseen_w: Floats,
    prices: Schedule,
    min_profit_per_mwh: float,
) -> Schedule:
    """A column for each node, and NaN for one that has no units of its own."""
    start_s, end_s, per_mwh = prices
    hour, last_hour = ((times_s // 3600 % 24).astype(np.intp) for times_s in (start_s, end_s))
    power_w = np.full((len(start_s), len(rating_w)), np.nan)
    for node in np.unique(table.node[units]).tolist():
        here = table.node == node
        fleet = table.fleet(units & here)
        fleet.charge_w, fleet.discharge_w = table.max_charge_w[units & here], table.max_discharge_w[units & here]
        reserve_wh = fleet.capacity_wh @ np.minimum(reserve[units & here], fleet.soc_max[:, None])
        load_w = unseen_w[node] + hourly_w[here].sum(axis=0)[hour]
        power_w[:, node] = plan_transformer(
            Battery.of_fleet(fleet),
            per_mwh,
            (end_s - start_s) / 3600,
            load_w,
            rating_w[node],
            reserve_wh[last_hour],
            min_profit_per_mwh=min_profit_per_mwh,
        )
    return Schedule(start_s, end_s, power_w)
