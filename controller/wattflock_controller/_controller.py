"""The live controller: the edge where the broker and the clock meet the pure cycle."""

import asyncio
import logging
import math
import time
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime

from wattflock_protocols import Ack, BasePoint
from wattflock_protocols._topics import (
    BASE_POINT_TOPIC,
    EVERY_UNIT,
    METER_TOPICS,
    SIGNAL_TOPIC,
    Address,
)

from ._inbox import Inbox
from ._intake import Intake
from ._mqtt import Link
from .dispatch._cycle import Dispatch, decide
from .dispatch._limits import Wires
from .dispatch._table import FleetTable
from .dispatch._target import IDLE, Target
from .grid._grid import Loading
from .identity._warden import Warden
from .operations._conditions import Health, find_conditions
from .operations._desk import Desk
from .operations._recorder import Recorder
from .operations._view import View
from .services._regulation import Declaration
from .services._runner import Runner
from .store import _schema as schema
from .store._queries import Stored
from .store._writer import Writer

_log = logging.getLogger(__name__)


class Controller:
    """While `connected()`, call `cycle()` at each of `ticks()`. Other threads read `view`, and act through `desk`."""

    def __init__(
        self,
        link: Link,
        settings: Dispatch,
        runner: Runner,
        desk: Desk,
        writer: Writer,
        stored: Stored,
        warden: Warden | None,
    ) -> None:
        self.settings = settings
        self.runner = runner
        self.desk = desk
        self.writer = writer
        self.inbox = Inbox()
        self.table = FleetTable()
        self.intake = Intake(self.inbox, runner, writer, warden)
        self.dropped = self.intake.dropped
        self.link = link
        self._warden = warden
        self.cycles = 0
        self.cycles_late = 0
        self.cycle_took_s = 0.0
        link.receive = self.intake.receive
        link.listen_to([*map(EVERY_UNIT.topic, ("info", "telemetry", "energy")), SIGNAL_TOPIC, METER_TOPICS])
        # The stored epoch keeps it rising if the clock has gone back, and the clock if the database has.
        self._epoch = max(stored.state.get("epoch", 0) + 1, schema.to_ms(time.time()))
        self._seq = 0
        self._announced: Declaration | None = None
        self._recorder = Recorder()
        self._late_at = deque[float](maxlen=1000)
        self._deaf_at = self._meters_read_at = time.monotonic()
        self._service_marked: tuple[object, ...] = ()
        writer.put(schema.state, {"key": "epoch", "value": self._epoch})
        for address, info in stored.units.items():
            self.inbox.take_info(address, info)
        self.observe()

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        """Keep the link up. On the way out, give every unit back without waiting for its lease to end."""
        loop, link = asyncio.get_running_loop(), asyncio.create_task(self.link.run())

        def confirm(acks: list[tuple[Address, Ack]]) -> None:
            loop.call_soon_threadsafe(self._acknowledge, acks)

        def release() -> None:
            loop.call_soon_threadsafe(self._release_all)

        self.writer.confirm, self.desk.on_stop = confirm, release
        try:
            yield
        finally:
            self.writer.confirm, self.desk.on_stop = lambda _: None, lambda: None
            self._release_all()
            link.cancel()
            with suppress(asyncio.CancelledError):
                await link

    async def run(self, after_s: float = 0.0) -> None:
        """Cycle until cancelled."""
        async for now in self.ticks(time.monotonic() + after_s):
            self.cycle(now)

    async def ticks(self, start: float, duration_s: float = math.inf) -> AsyncIterator[float]:
        """Yield each cycle's due time on the monotonic clock, as it comes.

        A cycle is late if it is not over within half a period. One that is missed is late, and is not made up.
        """
        cycle_s = self.settings.cycle_s
        while self.cycles * cycle_s < duration_s - 1e-9:
            due = start + self.cycles * cycle_s
            await asyncio.sleep(due - time.monotonic())
            self.cycles += 1
            if time.monotonic() < due + cycle_s:
                yield due
                await asyncio.sleep(0)  # lets the setpoints reach the socket
            self.cycle_took_s = time.monotonic() - due
            if self.cycle_took_s > cycle_s / 2:
                self.cycles_late += 1
                self._late_at.append(time.monotonic())

    def cycle(self, now: float) -> View:
        wall_s = now + time.time() - time.monotonic()
        self._take_stock()
        stopped, loading = self.desk.stopped_by, self._loading(now, wall_s)
        program = None if stopped else self.desk.running(datetime.fromtimestamp(wall_s, UTC))
        target = self.runner.target(program, self.table, now, wall_s)
        self._command(target, now, None if stopped else self.runner.grid.wires(self.table, loading))
        self._announce(wall_s - now)

        site = self.runner.peak.state if self.runner.peak else None
        self.view = view = self._recorder.record(
            self.table, self.inbox.units, program, target, now, wall_s, site, loading
        )
        row = view.totals._asdict() | {"time_ms": schema.to_ms(wall_s), "span_s": self.settings.cycle_s}
        del row["time_s"]
        self.writer.add_history(row)
        self.desk.update_alarms(find_conditions(view, self.health(now)))
        return view

    def observe(self) -> View:
        """Look at the fleet without commanding it, as before the first cycle."""
        self._take_stock()
        times = time.monotonic(), time.time()
        self.view = Recorder().record(self.table, self.inbox.units, None, IDLE, *times, None, self._loading(*times))
        return self.view

    def health(self, now: float) -> Health:
        if not (connected := self.link.subscribed.is_set()):
            self._deaf_at = now
        return Health(
            broker_problem=None if connected else self.link.problem,
            database_problem=self.writer.problem,
            signal_stale=bool(self.runner.regulation and self.runner.regulation.stale),
            late_recently=sum(at > now - 60 for at in list(self._late_at)),
            planner_problem=self.runner.planner_problem,
            meter_problem=self.runner.peak.meter_problem if self.runner.peak else None,
            registry_problem=self._warden.problem if self._warden else None,
            flooding=self.intake.flooding(now),
            unexplained=self.intake.unexplained(now),
            listening_for_s=now - self._deaf_at,
        )

    def _loading(self, now: float, wall_s: float) -> Loading:
        meters_w, self._meters_read_at = self.runner.sites.meters_w(self._meters_read_at), time.monotonic()
        return self.runner.grid.update(self.table, meters_w, self.desk.outages, now, wall_s)

    def _take_stock(self) -> None:
        self.intake.follow_registry()
        self.inbox.flush(self.table)
        self.runner.grid.place(self.table, [unit.address for unit in self.inbox.units[self.runner.grid.placed :]])
        if self._service_marked != (marking := (self.desk.out_of_service, len(self.table), self.intake.roster)):
            self.table.in_service[:] = [
                unit.enrolled and self.desk.in_service(unit.address) for unit in self.inbox.units
            ]
            self._service_marked = marking

    # Out to the broker.

    def _release_all(self) -> None:
        self._take_stock()
        self._command(IDLE, time.monotonic())

    def _command(self, target: Target, now: float, wires: Wires | None = None) -> None:
        orders = decide(self.table, target, now, self.settings, wires)
        self._seq += 1
        for unit, setpoint in self.inbox.setpoints(orders, self._epoch, self._seq):
            if not self.link.publish(unit.address.topic("setpoint"), setpoint.encode()):
                return
        self.table.commit(orders, now)

    def _announce(self, wall_offset_s: float) -> None:
        declared = self.runner.regulation.declared if self.runner.regulation else None
        if declared is None or declared is self._announced:
            return
        message = BasePoint(
            power_w=declared.base_w,
            up_w=declared.up_w,
            down_w=declared.down_w,
            start=datetime.fromtimestamp(round(declared.start + wall_offset_s, 2), UTC),
            duration_s=max(round(declared.end - declared.start, 2), 0.01),
        )
        if self.link.publish(BASE_POINT_TOPIC, message.encode(), retain=True):
            self._announced = declared

    def _acknowledge(self, acks: list[tuple[Address, Ack]]) -> None:
        for address, ack in acks:
            self.link.publish(address.topic("ack"), ack.encode())
