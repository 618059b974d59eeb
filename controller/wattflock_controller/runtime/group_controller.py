"""A controller that takes its target from the coordinator, or stands by."""

import asyncio
import time
from contextlib import suppress

import numpy as np

from wattflock_controller.cluster.messages import Standing, Summary
from wattflock_controller.cluster.remote_seats import patience_s
from wattflock_controller.cluster.seats import Term
from wattflock_controller.dispatch.cycle import curve
from wattflock_controller.dispatch.pools import pool
from wattflock_controller.dispatch.target import IDLE, Target
from wattflock_controller.feeds import Series
from wattflock_controller.services.programs import FeederService

from .controller import Cluster, Controller, Premises

# Of a cycle, from when the last orders came. The report goes just before the next, so that they rest on fresh figures.
_REPORT_AT, _GO_ON_AT = 0.8, 1.25


class Follower(Controller):
    def __init__(self, premises: Premises, cluster: Cluster, term: Term) -> None:
        super().__init__(premises, term)
        self._peers, self._began = cluster.peers, time.monotonic()
        self._priced: Standing | None = None
        self._patience_s = patience_s(cluster.seats.settings, self.settings)

    async def run(self) -> None:
        began, cycle_s = time.monotonic(), self.settings.cycle_s
        if self.term.seat is not None:  # so that the first report has every unit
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
        wall_s, orders, standing = time.time(), self._peers.orders, self._peers.standing
        if standing:
            self.desk.mirror(standing.out_of_service, standing.outages)
            self._take_prices(standing)
        self._take_stock()
        loading, target = self._loading(now, wall_s), self._target(now, wall_s)
        if target and self._in_seat(now):
            self._command(target, now, self._wires(loading))
        self._recorder.count_for(orders.program_id if orders else None)
        self.view = self._recorder.record(
            self.table, self.inbox.units, None, target or self.view.target, now, wall_s, None, loading
        )

    def _target(self, now: float, wall_s: float) -> Target | None:
        """None leaves the units as they are, as the coordinator expects of a seat that it has not heard from."""
        peers, seat = self._peers, self.term.seat
        if seat is None or self.desk.stopped_by or now > max(peers.ordered_at, self._began) + self._patience_s:
            return IDLE
        if peers.orders is None or peers.standing is None or now > peers.ordered_at + self._patience_s:
            return None
        own = self.runner.target(peers.standing.program, self.table, now, wall_s)
        if peers.orders.parts is None:
            return own
        part = peers.orders.parts.get(seat)
        return part and Target(part.power_w, sustained_w=part.sustained_w)

    def _take_prices(self, standing: Standing) -> None:
        if (
            standing is not self._priced
            and standing.program
            and isinstance(service := standing.program.service, FeederService)
        ):
            start_s, end_s, per_mwh = np.reshape(standing.prices, (-1, 3)).T
            prices = Series(service.prices, "", "price", "price", None, start_s, end_s - start_s, per_mwh)
            self.runner.library.prices = {service.prices: prices}
        self._priced = standing

    def _summarise(self, now: float) -> None:
        self._take_stock()
        table, view, summary = self.table, self.view, None
        if self._in_seat(now) and view.loading:
            summary = Summary(
                curve=curve(table, view.target, now, self.settings, self._wires(view.loading)),
                pools=pool(table, now),
                holding_w=float(np.sum(table.sent_w, where=table.leased(now))) if self._seq else table.measured_w(now),
                own_target_w=(view.target.power_w or 0.0) if view.target.parts else 0.0,
                use=view.use,
            )
        self._report(self._peers, self._conditions(now), summary)

    async def _orders_or(self, deadline: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout_at(deadline):
                await self._peers.ordered.wait()
