"""A line of text each way, over a serial port or a gateway that passes its bytes through TCP."""

import asyncio
from collections.abc import Callable
from typing import Protocol

import serial

from wattflock_agent.devices.driver import DeviceError
from wattflock_protocols.profile import Link

from .endpoint import Endpoint


class Port(Protocol):
    async def exchange(self, request: bytes) -> bytes:
        """The reply, from its opening bracket to its carriage return."""

    def close(self) -> None: ...


class TextPort:
    def __init__(self, endpoint: Endpoint, link: Link) -> None:
        self._endpoint = endpoint
        self._link = link
        self._open: tuple[asyncio.StreamReader, Callable[[bytes], object], Callable[[], None]] | None = None

    async def exchange(self, request: bytes) -> bytes:
        try:
            async with asyncio.timeout(self._link.timeout_s):
                reader, send, _ = self._open = self._open or await self._connect()
                send(request)
                return await _next_reply(reader)
        except (OSError, EOFError, asyncio.LimitOverrunError) as error:
            if self._open is None:
                raise DeviceError(f"cannot connect to {self._endpoint}: {str(error) or 'timed out'}") from None
            raise DeviceError(f"{self._endpoint}: no reply to {request[:-3].decode()}") from None

    def close(self) -> None:
        if self._open:
            self._open[2]()
            self._open = None

    async def _connect(self) -> tuple[asyncio.StreamReader, Callable[[bytes], object], Callable[[], None]]:
        if self._endpoint.transport != "serial":
            reader, writer = await asyncio.open_connection(self._endpoint.host, self._endpoint.port, limit=1024)
            return reader, writer.write, writer.close
        port = serial.Serial(self._endpoint.host, self._link.baud, write_timeout=0)  # which drops any old input
        reader = asyncio.StreamReader(limit=1024)
        transport, _ = await asyncio.get_running_loop().connect_read_pipe(
            lambda: asyncio.StreamReaderProtocol(reader), port
        )
        return reader, port.write, transport.close


async def _next_reply(reader: asyncio.StreamReader) -> bytes:
    """Skips stray bytes and an adapter's echo. Only a reply has a bracket, and only at its start."""
    while True:
        _, bracket, rest = (await reader.readuntil(b"\r")).rpartition(b"(")
        if bracket:
            return bracket + rest
