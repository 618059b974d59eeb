"""The controller that runs the programs and the control room. Alone, it is the whole cluster."""

import asyncio
import math
import time
from collections.abc import AsyncIterator
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

from wattflock_controller.cluster.messages import Orders, ScopeOrders, SharedSettings
from wattflock_controller.cluster.remote_seats import RemoteSeats
from wattflock_controller.cluster.seats import COORDINATOR, SeatAssignment
from wattflock_controller.dispatch.cycle import allowing_for_awaited, curve
from wattflock_controller.dispatch.limits import GridConstraints
from wattflock_controller.dispatch.scope import Scope, ScopedTarget
from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import IDLE, Target, added
from wattflock_controller.feeds.series import price_per_mwh
from wattflock_controller.grid.node_limits import soon
from wattflock_controller.grid.recovery import RecoveryStatus
from wattflock_controller.operations.conditions import FLEET, Conditions
from wattflock_controller.operations.operator_state import FleetFacts
from wattflock_controller.operations.program_history import ProgramHistory
from wattflock_controller.operations.shortfall import ShortfallWatch
from wattflock_controller.operations.snapshot import FleetSnapshot, ProgramCycle, Totals
from wattflock_controller.planning.base_point import Declaration
from wattflock_controller.services.checks import rate_groups
from wattflock_controller.services.precedence import InForce
from wattflock_controller.services.programs import Program
from wattflock_controller.store import roll_up, schema
from wattflock_protocols import BasePoint
from wattflock_protocols.topics import BASE_POINT_TOPIC

from .controller import Cluster, Controller, SharedResources

_REPEAT_SETTINGS_S = 5.0
_FIRST_CYCLES, _SETTLING_CYCLES = 3, 5


class _Asked(NamedTuple):
    """A program that has given its target."""

    cycle: ProgramCycle
    own: FleetTable  # this controller's units that it has
    own_target: Target  # of a program that each seat runs by itself
    remote: RemoteSeats | None


class Coordinator(Controller):
    def __init__(self, resources: SharedResources, assignment: SeatAssignment) -> None:
        super().__init__(resources, assignment)
        self._announced: Declaration | None = None
        self._settings_sent: tuple[SharedSettings | None, float] = None, -math.inf  # as last sent, and when
        self._shortfall = ShortfallWatch()
        self.operator_state.program_list.known_groups = self._known_groups
        self._program_history = ProgramHistory(self.settings.cycle_s, partial(self.writer.put, schema.program_history))
        roll_up_after_days = resources.config.database.roll_up_after_days
        if roll_up_after_days != assignment.stored.state.get(roll_up.POLICY):
            self.writer.put(schema.state, {"key": roll_up.POLICY, "value": roll_up_after_days})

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
        self.runner.grid.other_seats_capacity_wh = {
            group: capacity_wh for seat in remote.seats for group, capacity_wh in seat.group_capacity_wh.items()
        }
        loading, wall = self._loading(now, wall_s), datetime.fromtimestamp(wall_s, UTC)
        running = [] if self.operator_state.stopped_by else self.operator_state.program_list.in_force(wall)
        self.runner.keep(running)
        asked = [self._ask(held, remote.within(held.scope), now, wall_s) for held in running]
        programs = [each.cycle for each in asked]
        constraints = self._constraints(loading, [program.target for program in programs], now)
        shared = [self._share(each, now, constraints) for each in asked]
        own_targets = [own for own, _ in shared]
        if cluster:
            self._order(cluster, [orders for _, orders in shared], running, now)
        self._command(own_targets, now, constraints)
        self._announce(wall_s - now)

        first = running[0].program if running else None
        seats_recoveries = [summary.recovery for summary in remote.seats]
        regulating = next((each for each in asked if each.cycle.held.program.service.regulates), None)
        counted = regulating.cycle.held.program if regulating else first
        self._recorder.count_for(counted.id if counted else None)
        self.snapshot = self._recorder.record(
            self.table,
            self.inbox.units,
            first,
            added([program.target for program in programs]),
            now,
            wall_s,
            self.runner.status.site,
            loading,
            remote.whole,
            [summary.use for summary in remote.seats],
            RecoveryStatus.added([self.runner.grid.recovery.status, *seats_recoveries]),
            programs,
            [ScopedTarget(each.own.in_scope, each.cycle.target) for each in asked],
        )
        self._keep_history(regulating, now, wall_s)
        conditions = self._conditions(now) | self._shortfalls(wall, grid_limits=constraints is not None)
        if cluster:
            self._report(cluster.peers, conditions)
            conditions = self._cluster_conditions(cluster, now)
        self.operator_state.update_alarms(conditions)
        return self.snapshot

    def _ask(self, held: InForce, remote: RemoteSeats | None, now: float, wall_s: float) -> _Asked:
        """Asks one program for its target. `remote` is None while a seat has yet to summarise the program's units."""
        own = self.within(held.scope)
        whole = remote.whole(own, now) if remote else own
        own_target = target = IDLE
        if remote and held.program.service.runs_in_parts:
            own_target = target = self.runner.target_of(held, own, now, wall_s)
            if remote.own_targets_w:
                target = own_target._replace(power_w=(own_target.power_w or 0.0) + remote.own_targets_w)
        elif remote:
            own_target = target = self.runner.target_of(held, whole, now, wall_s)
        delivered_w = whole.delivered_w(now, held.program.service.target_basis)
        return _Asked(ProgramCycle(held, target, whole, delivered_w), own, own_target, remote)

    def _share(
        self, asked: _Asked, now: float, constraints: GridConstraints | None
    ) -> tuple[ScopedTarget, ScopeOrders]:
        """This controller's part of one program's target, and the other seats' parts."""
        (held, target, whole, _), own, own_target, remote = asked
        service = held.program.service
        orders = ScopeOrders(held.scope, None, service.target_basis, runs_in_parts=service.runs_in_parts)
        if remote is None:  # every unit stays as it is
            return ScopedTarget(own.in_scope, None), orders._replace(parts={})
        if service.runs_in_parts or target.power_w is None:
            return ScopedTarget(own.in_scope, own_target), orders
        ours = curve(own, target, now, self.settings, constraints)
        parts = remote.share(ours, *allowing_for_awaited(whole, target.power_w, target.sustained_w, now), target.basis)
        regulating = remote.share_regulating(ours, target.regulating) if target.regulating else {}
        own_target = target._replace(**parts[COORDINATOR]._asdict(), regulating=regulating.get(COORDINATOR))
        return ScopedTarget(own.in_scope, own_target), orders._replace(parts=parts, regulating=regulating)

    def _keep_history(self, regulating: _Asked | None, now: float, wall_s: float) -> None:
        table, target = (regulating.own, regulating.cycle.target) if regulating else (self.table, IDLE)
        corrections = self._alignment.update(table, target.basis, now, scored=target.assigned_w > 0)
        corrections += self.cluster.peers.take_corrections(now) if self.cluster else []
        for totals in (*self._recorder.correct(corrections, now, self.settings.cycle_s), self.snapshot.totals):
            self._store(totals)
        self._program_history.add([each for each in self.snapshot.programs if not each.table.awaited.any()], wall_s)

    def _shortfalls(self, wall: datetime, *, grid_limits: bool) -> Conditions:
        snapshot, state = self.snapshot, self.operator_state
        if snapshot.whole.awaited.any():  # as after a restart
            return {}
        ahead = partial(state.program_list.ahead, wall)
        running = self._shortfall.running(snapshot.programs, snapshot.now, grid_limits=grid_limits)
        return self._shortfall.coming(ahead, self._check_again, wall) | running

    def _check_again(self, program: Program) -> None:
        """In a cluster, the ratings of single groups are not at hand in the cycle, so those programs are left out."""
        snapshot = self.snapshot
        if not (program.groups or program.service.checks_groups):
            self.operator_state.check_plan(program, snapshot)
        elif self.cluster is None:
            groups = rate_groups(snapshot.table, snapshot.now, self.runner.grid.groups)
            table = self.within(Scope(frozenset(program.groups) if program.groups else None), snapshot.table)
            self.operator_state.check_plan(program, snapshot, FleetFacts(groups, table))

    def _store(self, totals: Totals) -> None:
        row = totals._asdict() | {"time_ms": schema.to_ms(totals.time_s), "span_s": self.settings.cycle_s}
        del row["time_s"]
        self.writer.add_history(row)

    def _release_all(self) -> None:
        self._program_history.add([], time.time())
        super()._release_all()

    def _known_groups(self) -> frozenset[str]:
        """Empty while a new coordinator may not yet have heard of the other seats' groups."""
        if self.cluster and self.cycles <= _SETTLING_CYCLES:
            return frozenset()
        return self.router.known_groups.union(list(self.runner.grid.groups))

    def _stop_at_once(self) -> None:
        if self.cluster:
            self._order(self.cluster, [], [], time.monotonic())
        self._release_all()

    def _order(self, cluster: Cluster, scopes: list[ScopeOrders], running: list[InForce], now: float) -> None:
        epoch, operator_state = self.assignment.epoch, self.operator_state
        in_parts = next((held.program for held in running if held.program.service.runs_in_parts), None)
        shared_settings = SharedSettings(
            epoch=epoch,
            out_of_service=operator_state.out_of_service,
            outages=operator_state.shedding.outages_for_seats,
            program=in_parts if len(running) == 1 else None,
            scoped_program=in_parts if len(running) > 1 else None,
            prices=self._prices_for(in_parts),
            node_limits=soon(operator_state.node_limits, time.time()),
        )
        last_sent, sent_at = self._settings_sent
        due = shared_settings != last_sent or now > sent_at + _REPEAT_SETTINGS_S
        if due and cluster.peers.send(shared_settings):
            self._settings_sent = shared_settings, now
        cluster.peers.send(Orders.of(epoch, operator_state.stop, running[0].program.id if running else None, scopes))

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
        declarations = self.runner.declarations
        if not declarations or len({round(each.end) for each in declarations}) > 1:
            return
        # Several programs that regulate are one resource to the market.
        declared = Declaration(
            max(each.start for each in declarations),
            declarations[0].end,
            *(sum(powers_w) for powers_w in list(zip(*declarations, strict=True))[2:]),
        )
        if declared == self._announced:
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
