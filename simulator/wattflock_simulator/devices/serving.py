"""Puts a simulated device on a loopback port or a pseudo-terminal."""

import asyncio
import os
import tty
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Literal, TypeAlias

from wattflock_protocols import InputError

from .base import Device, ModbusDevice
from .modbus_server import serve_modbus
from .voltronic import Voltronic

Transport: TypeAlias = Literal["tcp", "rtu+tcp", "serial"]


@asynccontextmanager
async def serve(device: Device, transport: Transport = "tcp", port: int = 0) -> AsyncIterator[str]:
    """Yields the address to give to an agent."""
    port = 0 if transport == "serial" else port
    if isinstance(device, ModbusDevice):
        server = serve_modbus(device, port, rtu=transport != "tcp")
    else:
        assert isinstance(device, Voltronic)
        server = _serve_pi30(device, port)
    async with server as bound:
        if transport == "serial":
            async with _pseudo_terminal(bound) as path:
                yield path
        else:
            yield f"{transport}://127.0.0.1:{bound}"


@asynccontextmanager
async def _serve_pi30(device: Voltronic, port: int) -> AsyncIterator[int]:
    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, EOFError, asyncio.LimitOverrunError, asyncio.CancelledError):
            while True:
                request = await reader.readuntil(b"\r")
                if device.faults.echo:
                    writer.write(request)
                if not device.faults.loses_request():
                    writer.write(device.faults.on_the_wire(device.answer(request)))
        writer.close()

    try:
        server = await asyncio.start_server(converse, "127.0.0.1", port)
    except OSError as error:
        raise InputError(f"cannot listen on port {port}: {os.strerror(error.errno or 0)}") from None
    try:
        yield server.sockets[0].getsockname()[1]
    finally:
        server.close()


@asynccontextmanager
async def _pseudo_terminal(port: int) -> AsyncIterator[str]:
    """A serial port whose far end is a loopback port."""
    loop = asyncio.get_running_loop()
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    far, near = os.openpty()  # `near` stays open here too, or `far` would fail between clients
    tty.setraw(near)
    os.set_blocking(far, False)

    async def pass_replies() -> None:
        while reply := await reader.read(1024):
            with suppress(BlockingIOError):  # nobody is reading
                os.write(far, reply)

    loop.add_reader(far, lambda: writer.write(os.read(far, 1024)))
    replies = asyncio.create_task(pass_replies())
    try:
        yield os.ttyname(near)
    finally:
        replies.cancel()
        loop.remove_reader(far)
        writer.close()
        os.close(far)
        os.close(near)
