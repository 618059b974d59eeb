"""The controller that runs the programs and the control room. Alone, it is the whole cluster."""

import asyncio
import math
import time
from collections.abc import AsyncIterator
from datetime import UTC, datetime

from wattflock_controller.cluster.messages import Orders, SharedSettings
from wattflock_controller.cluster.remote_seats import RemoteSeats
from wattflock_controller.cluster.seats import COORDINATOR
from wattflock_controller.dispatch.curve import Part
from wattflock_controller.dispatch.cycle import allowing_for_awaited, curve
from wattflock_controller.dispatch.target import Regulating
from wattflock_controller.feeds.series import price_per_mwh
from wattflock_controller.grid.recovery import RecoveryStatus
from wattflock_controller.operations.conditions import FLEET, Conditions
from wattflock_controller.operations.snapshot import FleetSnapshot, Totals
from wattflock_controller.planning.base_point import Declaration
from wattflock_controller.services.programs import Program
from wattflock_controller.store import schema
from wattflock_protocols import BasePoint
from wattflock_protocols.topics import BASE_POINT_TOPIC

from .controller import Cluster, Controller

_REPEAT_SETTINGS_S = 5.0
_FIRST_CYCLES, _SETTLING_CYCLES = 3, 5


class Coordinator(Controller):
    _announced: Declaration | None = None
    _settings_sent: tuple[SharedSettings | None, float] = None, -math.inf  # as last sent, and when

    async def run(self, after_s: float | None = None) -> None:
        """By default it first waits a cycle, to hear from the fleet before a base point is declared."""
        async for now in self.ticks(time.monotonic() + (self.settings.cycle_s if after_s is None else after_s)):
            self.cycle(now)

    async def ticks(self, start: float, duration_s: float = math.inf) -> AsyncIterator[float]:
        """Yield each cycle's due time on the monotonic clock, as it comes. One that is missed is not made up."""
        cycle_s = self.settings.cycle_s
        while self.cycles * cycle_s < duration_s - 1e-9:
            due = start + self.cycles * cycle_s
            await asyncio.sleep(due - time.monotonic())
            self.cycles += 1
            if time.monotonic() < due + cycle_s:
                yield due
                await asyncio.sleep(0)  # lets the setpoints reach the socket
            self._timed(due)

    def cycle(self, now: float) -> FleetSnapshot:
        wall_s, cluster = now + time.time() - time.monotonic(), self.cluster
        self._take_stock()
        if not self._in_seat(now):
            return self.snapshot
        remote = (
            RemoteSeats.of(cluster.peers, cluster.seats.count, cluster.seats.settings, self.settings, now)
            if cluster
            else RemoteSeats()
        )
        if remote.silent and self.cycles < _FIRST_CYCLES and not self.operator_state.stopped_by:
            return self.observe()  # the groups may have been spread anew, and then what we know of the seats is wrong
        loading = self._loading(now, wall_s)
        program = (
            None if self.operator_state.stopped_by else self.operator_state.running(datetime.fromtimestamp(wall_s, UTC))
        )

        parts = None
        regulating: dict[int, Regulating] = {}
        if program and program.service.runs_in_parts:
            target = own = self.runner.target(program, self.table, now, wall_s)
            constraints = self._constraints(loading, own, now)
            if remote.own_targets_w:
                target = own._replace(power_w=(own.power_w or 0.0) + remote.own_targets_w)
        else:
            target = own = self.runner.target(program, whole := remote.whole(self.table, now), now, wall_s)
            constraints = self._constraints(loading, target, now)
            if target.power_w is not None:
                ours = curve(self.table, target, now, self.settings, constraints)
                wanted = allowing_for_awaited(whole, target.power_w, target.sustained_w, now)
                parts = remote.share(ours, *wanted, target.basis)
                if target.regulating:
                    regulating = remote.share_regulating(ours, target.regulating)
                own = target._replace(**parts[COORDINATOR]._asdict(), regulating=regulating.get(COORDINATOR))
        if cluster:
            self._order(cluster, parts, regulating, program, now)
        self._command(own, now, constraints)
        self._announce(wall_s - now)

        site = self.runner.status.site
        seats_recoveries = [summary.recovery for summary in remote.heard.values()]
        recovery = RecoveryStatus.added([self.runner.grid.recovery.status, *seats_recoveries])
        self._recorder.count_for(program.id if program else None)
        self.snapshot = snapshot = self._recorder.record(
            self.table,
            self.inbox.units,
            program,
            target,
            now,
            wall_s,
            site,
            loading,
            remote.whole,
            remote.use,
            recovery,
        )
        corrections = self._alignment.update(self.table, target.basis, now, scored=target.assigned_w > 0)
        corrections += cluster.peers.take_corrections(now) if cluster else []
        for totals in (*self._recorder.correct(corrections, now, self.settings.cycle_s), snapshot.totals):
            self._store(totals)
        conditions = self._conditions(now)
        if cluster:
            self._report(cluster.peers, conditions)
            conditions = self._cluster_conditions(cluster, now)
        self.operator_state.update_alarms(conditions)
        return snapshot

    def _store(self, totals: Totals) -> None:
        row = totals._asdict() | {"time_ms": schema.to_ms(totals.time_s), "span_s": self.settings.cycle_s}
        del row["time_s"]
        self.writer.add_history(row)

    def _stop_at_once(self) -> None:
        if self.cluster:
            self._order(self.cluster, None, {}, None, time.monotonic())
        self._release_all()

    def _order(
        self,
        cluster: Cluster,
        parts: dict[int, Part] | None,
        regulating: dict[int, Regulating],
        program: Program | None,
        now: float,
    ) -> None:
        epoch, operator_state = self.assignment.epoch, self.operator_state
        in_parts = program if program and program.service.runs_in_parts else None
        shared_settings = SharedSettings(
            epoch=epoch,
            out_of_service=operator_state.out_of_service,
            outages=operator_state.outages,
            program=in_parts,
            prices=self._prices_for(in_parts),
        )
        last_sent, sent_at = self._settings_sent
        due = shared_settings != last_sent or now > sent_at + _REPEAT_SETTINGS_S
        if due and cluster.peers.send(shared_settings):
            self._settings_sent = shared_settings, now
        program_id = program.id if program else None
        basis = program.service.target_basis if program else "battery"
        cluster.peers.send(
            Orders(
                epoch=epoch,
                stop=operator_state.stop,
                program_id=program_id,
                parts=parts,
                basis=basis,
                regulating=regulating,
            )
        )

    def _prices_for(self, program: Program | None) -> tuple[tuple[float, float, float], ...]:
        """For a day ahead. They change only on the hour, since each change makes the seats plan again."""
        name = program.service.prices_for_seats if program else None
        prices = self.runner.catalog.prices.get(name) if name else None
        if not prices:
            return ()
        hour_s = time.time() // 3600 * 3600
        ahead = (prices.end_s > hour_s) & (prices.start_s < hour_s + 26 * 3600)
        return tuple(
            zip(*(c[ahead].tolist() for c in (prices.start_s, prices.end_s, price_per_mwh(prices))), strict=True)
        )

    def _announce(self, wall_offset_s: float) -> None:
        declared = self.runner.status.declared
        if declared is None or declared is self._announced:
            return
        message = BasePoint(
            power_w=declared.base_w,
            up_w=declared.up_w,
            down_w=declared.down_w,
            start=datetime.fromtimestamp(round(declared.start + wall_offset_s, 2), UTC),
            duration_s=max(round(declared.end - declared.start, 2), 0.01),
        )
        if self.mqtt.publish(BASE_POINT_TOPIC, message.encode(), retain=True):
            self._announced = declared

    def _cluster_conditions(self, cluster: Cluster, now: float) -> Conditions:
        """Every controller's, and what is wrong with the cluster itself."""
        peers, found = cluster.peers, Conditions()
        heard = [heard.report for _, heard in sorted(peers.members.items()) if peers.fresh(heard, now)]
        for report in heard:
            for kind, scope, message in report.all_conditions():
                before = found.get((kind, scope))
                found[kind, scope] = message if scope else _joined(before, f"{report.name}: {message}")
        if self.cycles > _SETTLING_CYCLES and self.mqtt.subscribed.is_set():
            if empty := sorted(set(range(cluster.seats.count)) - {report.seat for report in heard}):
                found["controller", FLEET] = f"No controller is heard from seat {', '.join(map(str, empty))}"
            elif not peers.standbys(now):
                found["standby", FLEET] = "No standby is ready to take over"
        return found


def _joined(before: str | None, more: str) -> str:
    return more if before is None else f"{before}. {more}" if len(before) < 300 else before
