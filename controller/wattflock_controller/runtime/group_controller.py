"""A controller that takes its target from the coordinator, or stands by."""

import asyncio
import time
from contextlib import suppress

import numpy as np

from wattflock_controller.accounts.alignment import Correction
from wattflock_controller.cluster.messages import SeatSummary, SharedSettings
from wattflock_controller.cluster.remote_seats import patience_s
from wattflock_controller.cluster.seats import SeatAssignment
from wattflock_controller.dispatch.cycle import curve
from wattflock_controller.dispatch.pools import pool
from wattflock_controller.dispatch.target import IDLE, Target
from wattflock_controller.feeds import Series

from .controller import Cluster, Controller, SharedResources

# Of a cycle, from when the last orders came. The report goes just before the next, so that they rest on fresh figures.
_REPORT_AT, _GO_ON_AT = 0.8, 1.25


class GroupController(Controller):
    def __init__(self, resources: SharedResources, cluster: Cluster, assignment: SeatAssignment) -> None:
        super().__init__(resources, assignment)
        self._peers, self._began = cluster.peers, time.monotonic()
        self._priced: SharedSettings | None = None
        self._patience_s = patience_s(cluster.seats.settings, self.settings)

    async def run(self) -> None:
        began, cycle_s = time.monotonic(), self.settings.cycle_s
        if self.assignment.seat is not None:  # so that the first report has every unit
            await asyncio.sleep(cycle_s)
        while True:
            await self._orders_or(began + _REPORT_AT * cycle_s)
            self._summarise(time.monotonic())
            await self._orders_or(began + _GO_ON_AT * cycle_s)
            self._peers.ordered.clear()
            self.cycles += 1
            self.cycle(began := time.monotonic())
            await asyncio.sleep(0)
            self._timed(began)

    def cycle(self, now: float) -> None:
        wall_s, orders, shared_settings = time.time(), self._peers.orders, self._peers.shared_settings
        if shared_settings:
            self.operator_state.mirror(shared_settings.out_of_service, shared_settings.outages)
            self._take_prices(shared_settings)
        self._take_stock()
        loading, target = self._loading(now, wall_s), self._target(now, wall_s)
        if target and self._in_seat(now):
            self._command(target, now, self._constraints(loading, target, now))
        self._recorder.count_for(orders.program_id if orders else None)
        self.snapshot = self._recorder.record(
            self.table,
            self.inbox.units,
            None,
            target or self.snapshot.target,
            now,
            wall_s,
            None,
            loading,
            recovery=self.runner.grid.recovery.status,
        )

    def _target(self, now: float, wall_s: float) -> Target | None:
        """None leaves the units as they are, as the coordinator expects of a seat that it has not heard from."""
        peers, seat = self._peers, self.assignment.seat
        if (
            seat is None
            or self.operator_state.stopped_by
            or now > max(peers.ordered_at, self._began) + self._patience_s
        ):
            return IDLE
        if peers.orders is None or peers.shared_settings is None or now > peers.ordered_at + self._patience_s:
            return None
        own = self.runner.target(peers.shared_settings.program, self.table, now, wall_s)
        if peers.orders.parts is None:
            return own
        part = peers.orders.parts.get(seat)
        basis, regulating = peers.orders.basis, peers.orders.regulating.get(seat)
        return part and Target(part.power_w, sustained_w=part.sustained_w, basis=basis, regulating=regulating)

    def _take_prices(self, shared_settings: SharedSettings) -> None:
        name = shared_settings.program.service.prices_for_seats if shared_settings.program else None
        if name and shared_settings is not self._priced:
            start_s, end_s, per_mwh = np.reshape(shared_settings.prices, (-1, 3)).T
            prices = Series(name, "", "price", "price", None, start_s, end_s - start_s, per_mwh)
            self.runner.catalog.prices = {name: prices}
        self._priced = shared_settings

    def _summarise(self, now: float) -> None:
        self._take_stock()
        table, snapshot, summary = self.table, self.snapshot, None
        if self._in_seat(now) and snapshot.loading:
            pools = pool(table, now)
            if self._seq and snapshot.target.basis == "battery":
                holding_w = float(np.sum(table.sent_w, where=table.leased(now)))
            else:
                holding_w = table.delivered_w(now, snapshot.target.basis)
            constraints = self._constraints(snapshot.loading, snapshot.target, now)
            summary = SeatSummary(
                curve=curve(table, snapshot.target, now, self.settings, constraints),
                pools=pools.rows,
                newer_pools=dict(pools.newer),
                holding_w=holding_w,
                own_target_w=(snapshot.target.power_w or 0.0) if snapshot.target.parts else 0.0,
                use=snapshot.use,
                recovery=self.runner.grid.recovery.status,
                corrections=self._corrections(snapshot.target, now),
            )
        self._report(self._peers, self._conditions(now), summary)

    def _corrections(self, target: Target, now: float) -> list[Correction]:
        """The coordinator counts this summary in its next cycle, so the reports are brought to that instant."""
        until_s = (1 - _REPORT_AT) * self.settings.cycle_s
        found = self._alignment.update(self.table, target.basis, now + until_s, scored=target.regulating is not None)
        return [Correction(age_s - until_s, power_w) for age_s, power_w in found]

    async def _orders_or(self, deadline: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout_at(deadline):
                await self._peers.ordered.wait()
