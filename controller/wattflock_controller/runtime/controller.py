"""A group controller: the edge where the broker and the clock meet the pure cycle, for the units of some groups."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from wattflock_controller.accounts.agreements import Agreements
from wattflock_controller.accounts.alignment import Alignment
from wattflock_controller.cluster.messages import FIRST_ALARM_KINDS, Report, SeatSummary
from wattflock_controller.cluster.peers import Peers
from wattflock_controller.cluster.seats import COORDINATOR, SeatAssignment, Seats
from wattflock_controller.dispatch.dispatcher import Dispatcher
from wattflock_controller.dispatch.leases import lease_length_s
from wattflock_controller.dispatch.limits import GridConstraints
from wattflock_controller.dispatch.scope import Scope, ScopedTarget
from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import IDLE, Target
from wattflock_controller.feeds.catalog import SeriesCatalog
from wattflock_controller.feeds.signals import Recording
from wattflock_controller.foundation.mqtt_client import MqttClient
from wattflock_controller.foundation.worker_pool import WorkerPool
from wattflock_controller.grid.recovery import Recovery
from wattflock_controller.grid.state import GridState, Loading
from wattflock_controller.grid.topology import Topology
from wattflock_controller.health.watch import HealthWatch
from wattflock_controller.identity.certificate_service import CertificateService
from wattflock_controller.links.base import LinkHealth
from wattflock_controller.operations.conditions import LINK, Conditions, Health, find_conditions
from wattflock_controller.operations.notifier import Notifier
from wattflock_controller.operations.operator_state import OperatorState
from wattflock_controller.operations.recorder import Recorder
from wattflock_controller.operations.snapshot import FleetSnapshot
from wattflock_controller.services.owners_costs import OwnersCosts
from wattflock_controller.services.runner import Runner
from wattflock_controller.services.sites import Sites
from wattflock_controller.store.writer import Writer
from wattflock_controller.telemetry.inbox import Inbox
from wattflock_protocols import Ack, Setpoint
from wattflock_protocols.messages import REPORT_NOW
from wattflock_protocols.topics import Address

from .config import ControllerConfig
from .message_router import MessageRouter
from .server_health import server_problems


@dataclass(frozen=True)
class Cluster:
    seats: Seats
    peers: Peers


@dataclass(frozen=True)
class SharedResources:
    """What a process keeps when its seat changes."""

    config: ControllerConfig
    recordings: dict[str, Recording]
    topology: Topology
    agreements: Agreements
    mqtt: MqttClient
    writer: Writer
    workers: WorkerPool
    certificates: CertificateService | None
    cluster: Cluster | None
    notifier: Notifier
    health: HealthWatch


class Controller:
    """The controller of one seat assignment. A subclass says where the target comes from.

    Other threads read `snapshot`, and act through `operator_state`.
    """

    def __init__(self, resources: SharedResources, assignment: SeatAssignment) -> None:
        config, stored, writer = resources.config, assignment.stored, resources.writer
        self.assignment, self.settings, self.cluster = assignment, config.dispatch, resources.cluster
        self.mqtt, self.writer, self._certificates = resources.mqtt, writer, resources.certificates
        catalog = SeriesCatalog(resources.recordings, stored.uploads)
        recovery = Recovery(config.recovery, self.cluster.seats.count if self.cluster else 1)
        grid = GridState(resources.topology, config.reserve, config.grid.margin, recovery)
        grid.restore(stored.learnt.loads, stored.learnt.baselines)
        self.operator_state = OperatorState(stored, writer, config.data_dir, catalog, config.timezone, grid)
        sites = Sites(stored.windows, writer.add_window)
        self.runner = Runner(config.signal, catalog, resources.workers, sites, grid, OwnersCosts(resources.agreements))
        self.inbox = Inbox()
        self.table = FleetTable()
        peers = self.cluster.peers if self.cluster else None
        self.router = MessageRouter(self.inbox, self.runner, writer, resources.certificates, peers)
        self.dropped = self.router.dropped
        self.links: dict[str, tuple[str, LinkHealth]] = {}  # each one's title and health, by its name
        self.cycles = self.cycles_late = 0
        self.cycle_took_s = 0.0
        self._seq = 0
        self._notifier = resources.notifier
        self.server_problems = partial(server_problems, resources.health, writer, self.inbox, config.fleet)
        self._dispatcher = Dispatcher(self.settings)
        self._recorder = Recorder()
        self._alignment = Alignment()
        self._late_at = deque[float](maxlen=1000)
        self._deaf_at = self._meters_read_at = time.monotonic()
        self._refused_at = -math.inf  # when the broker last took no new clients
        self._service_marked: tuple[object, ...] = ()
        for address, info in stored.units.items():
            self.inbox.take_info(address, info)
        self.mqtt.receive = self.router.receive
        self.inbox.flush(self.table)
        # The known units may still be running on the leases of the controller before this one.
        controllable = self.table.continuous | self.table.stepped
        now = time.monotonic()
        self.table.may_run_until[controllable] = now + lease_length_s(self.table, self.settings, now)[controllable]
        self.observe()

    async def run(self) -> None:
        """Cycle until cancelled."""
        raise NotImplementedError

    @contextmanager
    def active(self) -> Iterator[None]:
        """On the way out, give every unit back without waiting for its lease to end, unless another has the seat."""
        loop = asyncio.get_running_loop()

        def confirm(acks: list[tuple[Address, Ack]]) -> None:
            loop.call_soon_threadsafe(self._acknowledge, acks)

        def stop() -> None:
            loop.call_soon_threadsafe(self._stop_at_once)

        self.writer.confirm, self.operator_state.on_stop = confirm, stop
        try:
            yield
        finally:
            self.writer.confirm, self.operator_state.on_stop = lambda _: None, lambda: None
            if self.cluster is None or self.cluster.seats.assignment is self.assignment:
                self._release_all()

    def observe(self) -> FleetSnapshot:
        """Look at the fleet without commanding it, as before the first cycle."""
        self._take_stock()
        times = time.monotonic(), time.time()
        self.snapshot = Recorder().record(self.table, self.inbox.units, None, IDLE, *times, None, self._loading(*times))
        return self.snapshot

    @property
    def cycling(self) -> bool:
        return time.monotonic() - self.snapshot.now < 3 * self.settings.cycle_s + 5

    def _timed(self, due: float) -> None:
        """A cycle is late if it is not over within half a period."""
        self.cycle_took_s = time.monotonic() - due
        if self.cycle_took_s > self.settings.cycle_s / 2:
            self.cycles_late += 1
            self._late_at.append(time.monotonic())

    def _conditions(self, now: float) -> Conditions:
        if not (connected := self.mqtt.subscribed.is_set()):
            self._deaf_at = now
        server = self.server_problems()
        if "broker" in server:
            self._refused_at = now
        health = Health(
            broker_problem=None if connected else self.mqtt.problem,
            database_problem=self.writer.problem,
            signal_stale=self.runner.status.signal_stale,
            late_recently=sum(at > now - 60 for at in self._late_at),
            planner_problem=self.runner.status.planner_problem,
            meter_problem=self.runner.status.meter_problem,
            program_failure=self.runner.failure,
            registry_problem=self._certificates.problem if self._certificates else None,
            notification_problem=self._notifier.problem,
            flooding=self.router.flooding(now),
            unexplained=self.router.unexplained(now),
            listening_for_s=now - max(self._deaf_at, self._refused_at),
            server=server,
        )
        found = find_conditions(self.snapshot, health)
        for name, (_, link) in self.links.items():
            if problem := link.state.problem:
                found["link", LINK + name] = problem
        return found

    def _loading(self, now: float, wall_s: float) -> Loading:
        meters_w, self._meters_read_at = self.runner.sites.meters_w(self._meters_read_at), time.monotonic()
        self.runner.grid.limits = self.operator_state.node_limits
        return self.runner.grid.update(self.table, meters_w, self.operator_state.outages, now, wall_s)

    def _constraints(self, loading: Loading, targets: Iterable[Target], now: float) -> GridConstraints | None:
        grid = self.runner.grid
        if self.operator_state.stopped_by:
            grid.recovery.status = None
            return None
        return grid.constraints(
            self.table, loading, now, program_runs=any(target.power_w is not None for target in targets)
        )

    def within(self, scope: Scope, table: FleetTable | None = None) -> FleetTable:
        """The view of those groups, in the live table or in a snapshot's."""
        return scope.of(self.table if table is None else table, self.runner.grid.groups)

    def _take_stock(self) -> None:
        table, units, groups = self.table, self.inbox.units, None
        if self.cluster:
            self.operator_state.hear_stop(self.cluster.peers.stop)
            groups = frozenset() if self.assignment.seat is None else self.cluster.seats.groups
        self.mqtt.listen_to(self.router.topics(groups, coordinating=self.assignment.seat == COORDINATOR))
        self.router.follow_registry()
        self.inbox.flush(table)
        self.runner.place(table, [unit.address for unit in units[self.runner.grid.placed :]])
        table.await_unheard(time.monotonic() - self._deaf_at)
        if self._service_marked != (marking := (self.operator_state.out_of_service, len(table), self.router.enrolled)):
            table.in_service[:] = [unit.enrolled and self.operator_state.in_service(unit.address) for unit in units]
            revoked = [unit.row for unit in units if not unit.enrolled]
            table.load_w[revoked] = table.net_load_w[revoked] = math.nan  # or their last word would stand
            self._service_marked = marking
        table.note_unconfirmed(time.monotonic())
        self._ask_for_reports(time.monotonic())

    def _in_seat(self, now: float) -> bool:
        """Without the database, a controller goes on until it sees a higher epoch."""
        if self.cluster is None:
            return True
        seats, seat, epoch = self.cluster.seats, self.assignment.seat, self.assignment.epoch
        if seat is not None and seats.in_doubt:
            if (holder := self.cluster.peers.holders.get(seat)) and holder.report.epoch > epoch:
                seats.step_down(self.assignment, f"{holder.report.name} has it, with a higher epoch")
            elif self.table.mostly_leased_above(epoch, now):
                seats.step_down(self.assignment, "its units obey a higher epoch")
        return seat is not None and seats.assignment is self.assignment

    # Out to the broker.

    def _stop_at_once(self) -> None:
        self._release_all()

    def _release_all(self) -> None:
        self._take_stock()
        self._command([], time.monotonic())

    def _command(self, targets: Sequence[ScopedTarget], now: float, constraints: GridConstraints | None = None) -> None:
        setpoints = self._dispatcher.setpoints_by_scope(self.table, targets, now, constraints)
        self._seq += 1
        for unit, setpoint in self.inbox.setpoints(setpoints, self.assignment.epoch, self._seq):
            if not self.mqtt.publish(unit.address.topic("setpoint"), setpoint.encode()):
                return
        self._dispatcher.commit(self.table, setpoints, now)

    def _ask_for_reports(self, now: float) -> None:
        """A unit may be reporting slowly for the controller before this one, or its report may have been lost."""
        table = self.table
        unheard = ~table.online(now) & (table.max_report_s > 0) & table.in_service
        due = table.asked_at < np.where(table.awaited, now - table.poll_s, self._deaf_at)
        if not self.mqtt.subscribed.is_set() or not len(rows := np.flatnonzero(unheard & due)):
            return
        request = Setpoint(power_w=None, ttl_s=1, epoch=self.assignment.epoch, seq=0, boot_id=REPORT_NOW, answers=0)
        payload = request.encode()
        for row in rows.tolist():
            self.mqtt.publish(self.inbox.units[row].address.topic("setpoint"), payload)
        table.asked_at[rows] = now

    def _acknowledge(self, acks: list[tuple[Address, Ack]]) -> None:
        for address, ack in acks:
            self.mqtt.publish(address.topic("ack"), ack.encode())

    def _report(self, peers: Peers, conditions: Conditions, summary: SeatSummary | None = None) -> None:
        rows = [(kind, scope, message) for (kind, scope), message in conditions.items()]
        report = Report(
            name=peers.name,
            url=peers.url,
            seat=self.assignment.seat,
            epoch=self.assignment.epoch,
            stop=self.operator_state.stop,
            groups=len(self.runner.grid.groups),
            units=len(self.table),
            units_online=int(self.table.online(time.monotonic()).sum()),
            cycle_took_s=round(self.cycle_took_s, 4),
            conditions=[row for row in rows if row[0] in FIRST_ALARM_KINDS],
            newer_conditions=[row for row in rows if row[0] not in FIRST_ALARM_KINDS],
            summary=summary,
        )
        peers.send(report)
