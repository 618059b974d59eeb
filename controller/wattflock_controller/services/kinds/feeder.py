"""Community storage, live: the units under each transformer are one battery, with a schedule of its own."""

from collections.abc import Callable
from functools import partial

import numpy as np

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import Parts
from wattflock_controller.feeds import Series
from wattflock_controller.foundation.arrays import Flags, Floats
from wattflock_controller.foundation.worker_pool import WorkerPool
from wattflock_controller.grid.state import GridState
from wattflock_controller.planning import Battery
from wattflock_controller.planning.feeder import plan_transformer
from wattflock_controller.services.planner import Planner
from wattflock_controller.services.programs import FeederService

from .arbitrage import RETRY_S, Schedule, prices_ahead

_HORIZON_S = 86_400


class Feeder:
    def __init__(self, service: FeederService, end_s: float, grid: GridState, workers: WorkerPool) -> None:
        self.planner = Planner[Schedule](workers, service.replan_s, RETRY_S)
        self._service, self._end_s, self._grid = service, end_s, grid

    def parts(self, prices: Series | None, table: FleetTable, now: float, wall_s: float) -> Parts | None:
        schedule = self.planner.latest(now, (prices,), lambda: self._job(prices, table, now, wall_s))
        power_w = schedule.at(wall_s) if schedule else None
        return None if power_w is None else Parts(table.node.copy(), power_w)

    def _job(self, prices: Series | None, table: FleetTable, now: float, wall_s: float) -> Callable[[], Schedule]:
        grid, units = self._grid, table.usable(now) & table.continuous
        start_s, end_s, per_mwh = prices_ahead(
            prices, self._service.prices, wall_s, min(wall_s + _HORIZON_S, self._end_s)
        )
        snapshot, hourly_w = table.copy(), np.nan_to_num(grid.profiles.hourly_w(table))
        hour = int(wall_s // 3600)  # and the columns below are hours of the day
        reserve = np.column_stack(
            [grid.reserve_soc(table, at_s) for at_s in np.roll(3600.0 * (hour + np.arange(1, 25)), (hour + 1) % 24)]
        )
        limits = grid.tree.rating_w, grid.unseen_w.copy()
        return partial(
            _solve, snapshot, units, hourly_w, reserve, *limits, Schedule(start_s, end_s, per_mwh), self._service
        )


def _solve(
    table: FleetTable,
    units: Flags,
    hourly_w: Floats,
    reserve: Floats,
    rating_w: Floats,
    unseen_w: Floats,
    prices: Schedule,
    service: FeederService,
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
            min_profit_per_mwh=service.min_profit_per_mwh,
        )
    return Schedule(start_s, end_s, power_w)
