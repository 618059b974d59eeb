"""A record of every request to the device and of its reply, as they were before any driver read a meaning into them."""

import asyncio
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal, NamedTuple

from wattflock_agent.devices.driver import DeviceError
from wattflock_agent.devices.transport.modbus import Bus
from wattflock_agent.devices.transport.serial import Port
from wattflock_protocols.profile import Table


@dataclass
class Exchange:
    """One request. Modbus fills the fields from `unit` to `words`, and a text protocol fills `request` and `reply`."""

    time_s: float  # when it ended
    action: Literal["read", "write", "text"]
    unit: int | None = None
    table: Table | None = None
    address: int | None = None
    count: int | None = None
    words: Sequence[int] | None = None
    request: str | None = None
    reply: str | None = None
    error: str | None = "interrupted"


class RegisterBlock(NamedTuple):
    action: str
    unit: int
    table: Table
    address: int
    registers: int
    requests: int


class TrafficLog:
    def __init__(self, default_unit: int) -> None:
        self.exchanges: list[Exchange] = []
        self.default_unit = default_unit
        self._began: float | None = None

    def now(self) -> float:
        """The time on the run's one clock, which starts when it is first read."""
        now = asyncio.get_running_loop().time()
        if self._began is None:
            self._began = now
        return now - self._began

    def bus(self, bus: Bus) -> Bus:
        return _LoggedBus(bus, self)

    def port(self, port: Port) -> Port:
        return _LoggedPort(port, self)

    def register_blocks(self) -> list[RegisterBlock]:
        """Each run of registers that the device let us read or write."""
        requests = Counter(
            (exchange.action, exchange.unit, exchange.table, exchange.address, exchange.count)
            for exchange in self.exchanges
            if exchange.action != "text" and exchange.error is None
        )
        return sorted(RegisterBlock._make((*block, count)) for block, count in requests.items())

    @contextmanager
    def recording(self, exchange: Exchange) -> Iterator[Exchange]:
        try:
            yield exchange
            exchange.error = None
        except DeviceError as error:
            exchange.error = str(error)
            raise
        finally:
            exchange.time_s = round(self.now(), 3)
            self.exchanges.append(exchange)


class _LoggedBus:
    def __init__(self, bus: Bus, log: TrafficLog) -> None:
        self._bus = bus
        self._log = log

    async def read(self, table: Table, address: int, count: int, unit: int | None = None) -> list[int]:
        with self._log.recording(Exchange(self._log.now(), "read", self._unit(unit), table, address, count)) as read:
            words = await self._bus.read(table, address, count, unit)
            read.words = tuple(words)
        return words

    async def write(self, address: int, words: Sequence[int], unit: int | None = None) -> None:
        write = Exchange(self._log.now(), "write", self._unit(unit), "holding", address, len(words), tuple(words))
        with self._log.recording(write):
            await self._bus.write(address, words, unit)

    def reset(self) -> None:
        self._bus.reset()

    def _unit(self, unit: int | None) -> int:
        return self._log.default_unit if unit is None else unit


class _LoggedPort:
    def __init__(self, port: Port, log: TrafficLog) -> None:
        self._port = port
        self._log = log

    async def exchange(self, request: bytes) -> bytes:
        with self._log.recording(Exchange(self._log.now(), "text", request=_escaped(request))) as exchange:
            reply = await self._port.exchange(request)
            exchange.reply = _escaped(reply)
        return reply

    def close(self) -> None:
        self._port.close()


def _escaped(frame: bytes) -> str:
    """Every byte is kept. Those that cannot be printed, as in a checksum, are written as Python writes them."""
    return frame.decode("latin-1").encode("unicode_escape").decode("ascii")
