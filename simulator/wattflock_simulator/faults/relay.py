"""Between one controller and the brokers. It carries TLS without reading it, so it mistreats whole connections."""

import asyncio
import socket
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from typing import Any

from wattflock_protocols.broker import Broker

_DELAY_S = 0.8  # each way, which is more than a cycle and less than a keepalive
_CHUNK_BYTES = 2**16
_LOOK_EVERY_S = 0.05


def divert(from_port: int, to_port: int) -> None:
    """For this whole process. A controller's config cannot do it: the same keys say where its broker listens."""
    connect = socket.socket.connect

    def diverted(self: socket.socket, address: Any) -> None:
        if isinstance(address, tuple) and address[1] == from_port:
            address = address[0], to_port
        connect(self, address)

    socket.socket.connect = diverted  # type: ignore[assignment, method-assign]


class Relay:
    def __init__(self, port: int, counts: Counter[str]) -> None:
        self.port = port
        self.active: set[str] = set()  # of cut_link, stall_link and slow_link
        self._counts = counts
        self._sessions: set[asyncio.Task[None]] = set()

    @asynccontextmanager
    async def serving(self, brokers: Sequence[Broker]) -> AsyncIterator[None]:
        """On its own port of each broker's address."""
        async with AsyncExitStack() as stack:
            stack.callback(self._end_sessions)
            for broker in brokers:
                server = await asyncio.start_server(partial(self._accept, broker), broker.host, self.port)
                stack.callback(server.close)
            yield

    def begin(self, fault: str) -> None:
        self.active.add(fault)
        if fault == "cut_link":
            self._counts["controller_connections_cut"] += len(self._sessions)
            self._end_sessions()

    def _end_sessions(self) -> None:
        for session in self._sessions:
            session.cancel()

    def _accept(self, broker: Broker, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if "cut_link" in self.active:
            writer.transport.abort()
            return
        session = asyncio.create_task(self._session(broker, reader, writer))
        self._sessions.add(session)
        session.add_done_callback(self._sessions.discard)
        session.add_done_callback(lambda _: writer.transport.abort())

    async def _session(self, broker: Broker, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError):
            from_broker, to_broker = await asyncio.open_connection(broker.host, broker.port)
            ways = [
                asyncio.create_task(self._carry(reader, to_broker)),
                asyncio.create_task(self._carry(from_broker, writer)),
            ]
            try:
                await asyncio.wait(ways, return_when=asyncio.FIRST_COMPLETED)
            finally:
                to_broker.transport.abort()
                for way in ways:
                    way.cancel()

    async def _carry(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError):
            while data := await reader.read(_CHUNK_BYTES):
                self._counts["controller_bytes_held"] += len(data) * bool(self.active)
                if "slow_link" in self.active:
                    await asyncio.sleep(_DELAY_S)
                while "stall_link" in self.active:
                    await asyncio.sleep(_LOOK_EVERY_S)
                if writer.is_closing():
                    return
                writer.write(data)
