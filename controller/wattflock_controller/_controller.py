"""The live controller: the edge where the broker and the clock meet the pure cycle."""

import asyncio
import logging
import math
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime, timedelta
from typing import NamedTuple, Self

from paho.mqtt.client import MQTTMessage

from wattflock_protocols import BadMessageError, BasePoint, Info, Signal, Telemetry
from wattflock_protocols._errors import DropReason
from wattflock_protocols._link import Broker
from wattflock_protocols._topics import BASE_POINT_TOPIC, EVERY_UNIT, SIGNAL_TOPIC, Address, parse_topic

from ._inbox import Inbox
from ._mqtt import Link
from .dispatch._cycle import Dispatch, decide
from .dispatch._table import FleetTable
from .dispatch._target import IDLE, Target
from .feeds._signals import LiveSignal
from .services._regulation import Declaration, Regulation

_log = logging.getLogger(__name__)


class Cycle(NamedTuple):
    target: Target
    measured_w: float
    units_online: int


class Controller:
    """While `connected()`, call `cycle()` at each of `ticks()`."""

    def __init__(self, broker: Broker, settings: Dispatch, live_signal: LiveSignal | None = None) -> None:
        self.table = FleetTable()
        self.dropped: Counter[DropReason] = Counter()
        self.cycles = 0
        self.cycles_late = 0
        topics = [EVERY_UNIT.topic("info"), EVERY_UNIT.topic("telemetry")]
        self.link = Link(broker, [*topics, SIGNAL_TOPIC] if live_signal else topics, self._receive)
        self._settings = settings
        self._live_signal = live_signal
        self._inbox = Inbox()
        self._epoch = time.time_ns() // 1_000_000  # rises across restarts with nothing stored
        self._seq = 0
        self._announced: Declaration | None = None

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[Self]:
        """Keep the link up. On the way out, give every unit back without waiting for its lease to end."""
        link = asyncio.create_task(self.link.run())
        try:
            yield self
        finally:
            self._inbox.flush(self.table)
            self._command(IDLE, time.monotonic())
            link.cancel()
            with suppress(asyncio.CancelledError):
                await link

    def units_online(self) -> int:
        self._inbox.flush(self.table)
        return int(self.table.online(time.monotonic()).sum())

    def reported_w(self, address: Address) -> float:
        """What one unit last said that it delivers."""
        unit = self._inbox.by_address.get(address)
        return (unit.report.power_w or 0.0) if unit and unit.report and unit.report.setpoint else 0.0

    async def ticks(self, start: float, duration_s: float = math.inf) -> AsyncIterator[float]:
        """Yield each cycle's due time on the monotonic clock, as it comes.

        A cycle is late if it is not over within half a period. One that is missed is late, and is not made up.
        """
        cycle_s = self._settings.cycle_s
        while self.cycles * cycle_s < duration_s - 1e-9:
            due = start + self.cycles * cycle_s
            await asyncio.sleep(due - time.monotonic())
            self.cycles += 1
            if time.monotonic() < due + cycle_s:
                yield due
                await asyncio.sleep(0)  # lets the setpoints reach the socket
            self.cycles_late += time.monotonic() > due + cycle_s / 2

    def cycle(self, regulation: Regulation, now: float) -> Cycle:
        units_online = self.units_online()
        target = regulation.target(self.table, now)
        self._announce(regulation.declared)
        self._command(target, now)
        return Cycle(target, self.table.measured_w(now), units_online)

    def _command(self, target: Target, now: float) -> None:
        orders = decide(self.table, target, now, self._settings)
        self._seq += 1
        for unit, setpoint in self._inbox.setpoints(orders, self._epoch, self._seq):
            if not self.link.publish(unit.address.topic("setpoint"), setpoint.encode()):
                return
        self.table.commit(orders, now)

    def _announce(self, declared: Declaration | None) -> None:
        if declared is None or declared is self._announced:
            return
        start = datetime.now(UTC) + timedelta(seconds=declared.start - time.monotonic())
        message = BasePoint(
            power_w=declared.base_w,
            assigned_w=declared.assigned_w,
            start=start,
            duration_s=declared.end - declared.start,
        )
        if self.link.publish(BASE_POINT_TOPIC, message.encode(), retain=True):
            self._announced = declared

    def _receive(self, message: MQTTMessage) -> None:
        try:
            self._take(message.topic, bytes(message.payload), retained=message.retain)
        except BadMessageError as error:
            self.dropped[error.reason] += 1
            if (count := self.dropped[error.reason]).bit_count() == 1:  # ever more rarely, so no flood
                _log.warning("dropped a message on %r (%d like it so far): %s", message.topic, count, error)

    def _take(self, topic: str, payload: bytes, *, retained: bool) -> None:
        address, kind = (None, "signal") if topic == SIGNAL_TOPIC else parse_topic(topic)
        if retained and kind != "info":
            raise BadMessageError("unexpected", f"a retained {kind} is of unknown age")
        if address is None:
            assert self._live_signal is not None  # or we had not subscribed
            self._live_signal.hear(Signal.decode(payload), time.monotonic())
        elif kind == "info":
            self._inbox.take_info(address, Info.decode(payload))
        else:
            self._inbox.take_telemetry(address, Telemetry.decode(payload), time.monotonic())
