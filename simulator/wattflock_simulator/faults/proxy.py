"""Between the agents and the brokers. It knows just enough MQTT to find packets, and mistreats only PUBLISH."""

import asyncio
import json
import random
import ssl
from collections import Counter
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import NamedTuple, Self

from wattflock_protocols.broker import Broker

_PUBLISH = 3
_CLIENT_ID_AT = 10  # in CONNECT, after the protocol's name and level, the flags and the keepalive
_CONNECT_S = 2.5  # under the agent's patience, so that no abandoned CONNECT throws off its next
_SHARES = {"drop": 0.3, "duplicate": 0.5, "delay": 0.5, "lower_epoch": 0.3}  # of the packets, while that fault lasts
_LONGEST_DELAY_S = 3.0


class Packet(NamedTuple):
    first: int
    body: bytes

    @classmethod
    async def read(cls, reader: asyncio.StreamReader) -> Self:
        (first,), length = await reader.readexactly(1), 0
        for shift in range(0, 28, 7):
            (digit,) = await reader.readexactly(1)
            length |= (digit & 127) << shift
            if digit < 128:
                break
        return cls(first, await reader.readexactly(length))

    def encode(self) -> bytes:
        head, length = bytearray([self.first]), len(self.body)
        while length > 127:
            head.append(length & 127 | 128)
            length >>= 7
        return bytes([*head, length]) + self.body

    def text_at(self, at: int) -> bytes:
        return self.body[at + 2 : at + 2 + int.from_bytes(self.body[at : at + 2])]

    @property
    def kind(self) -> str | None:
        """The last part of a PUBLISH's topic."""
        return self.text_at(0).rpartition(b"/")[2].decode() if self.first >> 4 == _PUBLISH else None

    @property
    def payload(self) -> bytes:
        """At QoS 0, which is all that the protocol uses."""
        return self.body[2 + len(self.text_at(0)) :]


class Proxy:
    def __init__(
        self, identities: Mapping[str, ssl.SSLContext], seed: int, saw: Callable[[int, str, bytes], None]
    ) -> None:
        """`identities` are by client id, in the order of the rows. `saw` gets a row, a kind and a payload: of all that
        an agent sends, as it does so, and of all that is handed to one."""
        self.active: set[str] = set()  # keys of _SHARES
        self.refusing = False
        self.held_until: dict[int, float] = {}  # no setpoint reaches these rows before then
        self.counts = Counter[str]()
        self._identities = {client: (row, tls) for row, (client, tls) in enumerate(identities.items())}
        self._rng, self._saw = random.Random(seed), saw
        self._loop = asyncio.get_running_loop()
        self._agents: dict[int, asyncio.StreamWriter] = {}
        self._sessions: set[asyncio.Task[None]] = set()

    @asynccontextmanager
    async def serving(self, brokers: Sequence[Broker]) -> AsyncIterator[list[Broker]]:
        """Yields a plain port for each broker."""
        servers = [await asyncio.start_server(partial(self._accept, broker), "127.0.0.1", 0) for broker in brokers]
        try:
            yield [Broker(*server.sockets[0].getsockname()) for server in servers]
        finally:
            for server in servers:
                server.close()
            for session in self._sessions:
                session.cancel()
            await asyncio.gather(*self._sessions, return_exceptions=True)

    def connected(self) -> int:
        return sum(not writer.is_closing() for writer in self._agents.values())

    def cut(self) -> None:
        self.counts["connections_cut"] += self.connected()
        for session in self._sessions:
            session.cancel()
        for writer in self._agents.values():
            writer.transport.abort()

    def _accept(self, broker: Broker, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self.refusing:
            writer.transport.abort()
            return
        self._sessions.add(session := asyncio.create_task(self._session(broker, reader, writer)))
        session.add_done_callback(self._sessions.discard)
        session.add_done_callback(lambda _: writer.transport.abort())

    async def _session(self, broker: Broker, from_agent: asyncio.StreamReader, to_agent: asyncio.StreamWriter) -> None:
        with suppress(OSError, EOFError, KeyError):
            async with asyncio.timeout(_CONNECT_S):
                connect = await Packet.read(from_agent)
                row, tls = self._identities[connect.text_at(_CLIENT_ID_AT).decode(errors="replace")]
                from_broker, to_broker = await asyncio.open_connection(broker.host, broker.port, ssl=tls)
            to_broker.write(connect.encode())
            pumps = [
                asyncio.create_task(self._up(row, from_agent, to_broker)),
                asyncio.create_task(self._down(row, from_broker, to_agent)),
            ]
            try:
                await asyncio.wait(pumps, return_when=asyncio.FIRST_COMPLETED)
            finally:
                to_broker.transport.abort()
                for pump in pumps:
                    pump.cancel()

    async def _up(self, row: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, EOFError):
            while True:
                packet = await Packet.read(reader)
                if kind := packet.kind:
                    self._saw(row, kind, packet.payload)
                    self._mistreat(partial(_write, writer, packet))
                else:
                    _write(writer, packet)

    async def _down(self, row: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, EOFError):
            while True:
                packet = await Packet.read(reader)
                self._agents[row] = writer
                if packet.kind:
                    held_s = self.held_until.get(row, 0.0) - self._loop.time() if packet.kind == "setpoint" else 0.0
                    self._mistreat(partial(self._deliver, row, packet), held_s)
                else:
                    _write(writer, packet)

    def _strikes(self, fault: str) -> bool:
        return fault in self.active and self._rng.random() < _SHARES[fault]

    def _mistreat(self, send: Callable[[], object], held_s: float = 0.0) -> None:
        self.counts["packets"] += 1
        if self._strikes("drop"):
            self.counts["packets_dropped"] += 1
            return
        delays_s = [self._rng.uniform(0, _LONGEST_DELAY_S) if self._strikes("delay") else 0.0]
        if held_s > 0:  # then they all come at once, in any order
            delays_s = [held_s + self._rng.uniform(0, 0.1)]
        self.counts["packets_delayed"] += delays_s[0] > 0
        if self._strikes("duplicate"):  # at once, or as a replay
            self.counts["packets_duplicated"] += 1
            delays_s.append(delays_s[0] + self._rng.choice((0.0, self._rng.uniform(0, _LONGEST_DELAY_S))))
        for delay_s in delays_s:
            if delay_s:
                self._loop.call_later(delay_s, send)
            else:
                send()

    def _deliver(self, row: int, packet: Packet) -> None:
        """To whichever connection the unit has by now, so that a late packet can reach another boot."""
        packets = [packet]
        if packet.kind == "setpoint" and self._strikes("lower_epoch"):
            packets.append(_from_a_deposed_controller(packet))
            self.counts["lower_epochs_offered"] += 1
        for each in packets:
            if _write(self._agents[row], each):
                self._saw(row, each.kind or "", each.payload)


def _from_a_deposed_controller(packet: Packet) -> Packet:
    """A real one steps down too soon to be caught often."""
    setpoint = json.loads(packet.payload)
    setpoint |= {"epoch": setpoint["epoch"] - 1, "seq": setpoint["seq"] + 1}
    return Packet(packet.first, packet.body.removesuffix(packet.payload) + json.dumps(setpoint).encode())


def _write(writer: asyncio.StreamWriter, packet: Packet) -> bool:
    if is_open := not writer.is_closing():
        writer.write(packet.encode())
    return is_open
