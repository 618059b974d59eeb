"""A controller that takes its target from the coordinator, or stands by."""

import asyncio
import time
from contextlib import suppress

import numpy as np

from wattflock_controller.accounts.alignment import Correction
from wattflock_controller.cluster.messages import ScopeSummary, SeatSummary, SharedSettings
from wattflock_controller.cluster.remote_seats import patience_s
from wattflock_controller.cluster.seats import SeatAssignment
from wattflock_controller.dispatch.cycle import curve
from wattflock_controller.dispatch.limits import GridConstraints
from wattflock_controller.dispatch.pools import pool
from wattflock_controller.dispatch.scope import WHOLE_FLEET, Scope, ScopedTarget
from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import IDLE, Target, added
from wattflock_controller.feeds import Series
from wattflock_controller.services.precedence import InForce

from .controller import Cluster, Controller, SharedResources

# Of a cycle, from when the last orders came. The report goes just before the next, so that they rest on fresh figures.
_REPORT_AT, _GO_ON_AT = 0.8, 1.25


class GroupController(Controller):
    def __init__(self, resources: SharedResources, cluster: Cluster, assignment: SeatAssignment) -> None:
        super().__init__(resources, assignment)
        self._peers, self._began = cluster.peers, time.monotonic()
        self._commanded: dict[Scope, Target] = {}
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
            self.operator_state.mirror(
                shared_settings.out_of_service, shared_settings.outages, shared_settings.node_limits
            )
            self._take_prices(shared_settings)
        self._take_stock()
        loading, targets = self._loading(now, wall_s), self._targets(now, wall_s)
        if targets is not None and self._in_seat(now):
            # Where a scope has no part for this seat, its units stay as they are.
            self._commanded = {scope: target or self._commanded.get(scope, IDLE) for scope, target in targets.items()}
            scoped = [ScopedTarget(self.within(scope).in_scope, target) for scope, target in targets.items()]
            if not targets or any(targets.values()):
                self._command(scoped, now, self._constraints(loading, self._commanded.values(), now))
        self._recorder.count_for(orders.program_id if orders else None)
        self.snapshot = self._recorder.record(
            self.table,
            self.inbox.units,
            None,
            added(list(self._commanded.values())),
            now,
            wall_s,
            None,
            loading,
            recovery=self.runner.grid.recovery.status,
            targets=[ScopedTarget(self.within(scope).in_scope, target) for scope, target in self._commanded.items()],
        )

    def _targets(self, now: float, wall_s: float) -> dict[Scope, Target | None] | None:
        """None leaves the units as they are, as the coordinator expects of a seat that it has not heard from."""
        peers, seat = self._peers, self.assignment.seat
        if (
            seat is None
            or self.operator_state.stopped_by
            or now > max(peers.ordered_at, self._began) + self._patience_s
        ):
            return {}
        if peers.orders is None or peers.shared_settings is None or now > peers.ordered_at + self._patience_s:
            return None
        own_program = peers.shared_settings.program or peers.shared_settings.scoped_program
        self.runner.keep([InForce(own_program)] if own_program else [])
        targets: dict[Scope, Target | None] = {}
        for scope, parts, basis, regulating, runs_in_parts in peers.orders.by_scope():
            if parts is not None:
                part = parts.get(seat)
                targets[scope] = part and Target(**part._asdict(), basis=basis, regulating=regulating.get(seat))
            elif runs_in_parts and own_program:
                targets[scope] = self.runner.target_of(InForce(own_program), self.within(scope), now, wall_s)
            else:
                targets[scope] = IDLE
        return targets

    def _take_prices(self, shared_settings: SharedSettings) -> None:
        program = shared_settings.program or shared_settings.scoped_program
        name = program.service.prices_for_seats if program else None
        if name and shared_settings is not self._priced:
            start_s, end_s, per_mwh = np.reshape(shared_settings.prices, (-1, 3)).T
            prices = Series(name, "", "price", "price", None, start_s, end_s - start_s, per_mwh)
            self.runner.catalog.prices = {name: prices}
        self._priced = shared_settings

    def _summarise(self, now: float) -> None:
        self._take_stock()
        snapshot, summary = self.snapshot, None
        if self._in_seat(now) and snapshot.loading:
            constraints = self._constraints(snapshot.loading, self._commanded.values(), now)
            by_scope = {
                scope.key: self._summary(self.within(scope), target, now, constraints)
                for scope, target in self._commanded.items()
                if scope != WHOLE_FLEET
            }
            summary = SeatSummary(
                **dict(self._summary(self.table, snapshot.target, now, constraints)),
                use=snapshot.use,
                recovery=self.runner.grid.recovery.status,
                corrections=self._corrections(now),
                by_scope=by_scope,
                group_capacity_wh=self.runner.grid.capacity_wh,
            )
        self._report(self._peers, self._conditions(now), summary)

    def _summary(
        self, table: FleetTable, target: Target, now: float, constraints: GridConstraints | None
    ) -> ScopeSummary:
        pools = pool(table, now)
        if self._seq and target.basis == "battery":
            holding_w = float(np.sum(table.sent_w, where=table.leased(now) & table.in_scope))
        else:
            holding_w = table.delivered_w(now, target.basis)
        return ScopeSummary(
            curve=curve(table, target, now, self.settings, constraints),
            pools=pools.rows,
            newer_pools=dict(pools.newer),
            holding_w=holding_w,
            own_target_w=(target.power_w or 0.0) if target.parts else 0.0,
        )

    def _corrections(self, now: float) -> list[Correction]:
        """The coordinator counts this summary in its next cycle, so the reports are brought to that instant."""
        regulating = ((scope, target) for scope, target in self._commanded.items() if target.regulating)
        scope, target = next(regulating, (WHOLE_FLEET, IDLE))
        until_s = (1 - _REPORT_AT) * self.settings.cycle_s
        scored = target.regulating is not None
        found = self._alignment.update(self.within(scope), target.basis, now + until_s, scored=scored)
        return [Correction(age_s - until_s, power_w) for age_s, power_w in found]

    async def _orders_or(self, deadline: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout_at(deadline):
                await self._peers.ordered.wait()
