"""Serves a simulated device over Modbus. The only server code that knows pymodbus."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

from pymodbus import FramerType
from pymodbus.constants import ExcCodes
from pymodbus.pdu import ModbusPDU
from pymodbus.server import ModbusTcpServer
from pymodbus.server.requesthandler import ServerRequestHandler
from pymodbus.simulator import DataType, SimData, SimDevice

from wattflock_protocols import InputError

from .base import ModbusDevice, RefusalError

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)


@asynccontextmanager
async def serve_modbus(device: ModbusDevice, port: int = 0, *, rtu: bool = False) -> AsyncIterator[int]:
    """Listen on loopback, and yield the port. With `rtu`, frames are as a serial gateway passes them."""
    server = _Server(device, port, rtu=rtu)
    if not await server.listen():
        raise InputError(f"cannot listen on port {port}. Is it in use, or below 1024?")
    try:
        listener: Any = server.transport
        yield listener.sockets[0].getsockname()[1]
    finally:
        server.close()
        await asyncio.sleep(0)


class _Server(ModbusTcpServer):
    def __init__(self, device: ModbusDevice, port: int, *, rtu: bool) -> None:
        block = SimData(device.span.start, count=len(device.span), datatype=DataType.REGISTERS)
        super().__init__(
            [SimDevice(unit, block, action=partial(_access, device, unit)) for unit in device.units],
            address=("127.0.0.1", port),
            framer=FramerType.RTU if rtu else FramerType.SOCKET,
            ignore_missing_devices=rtu,
        )
        self._device = device

    def callback_new_connection(self) -> ServerRequestHandler:
        return _Line(self, self._device)


class _Line(ServerRequestHandler):
    """One client's connection, with the faults of the line between the client and the device."""

    def __init__(self, server: ModbusTcpServer, device: ModbusDevice) -> None:
        super().__init__(server, partial(_on_the_wire, device), None, None)  # type: ignore[no-untyped-call]
        self._device = device

    def data_received(self, data: bytes) -> None:
        if self._device.faults.echo:
            self.send(data)
        super().data_received(data)

    async def handle_request(self, pdu: ModbusPDU, addr: tuple[Any, ...] | None = None) -> None:
        if not self._device.faults.loses_request():
            await super().handle_request(pdu, addr)


async def _access(
    device: ModbusDevice,
    unit: int,
    function: int,
    start: int,
    address: int,
    count: int,
    registers: list[int],
    values: list[int] | list[bool] | None,
) -> ExcCodes | None:
    try:
        if values is not None:
            device.write(unit, function, address, values)
        elif function != 6:  # which pymodbus echoes by reading back what it stored
            registers[address - start : address - start + count] = device.read(unit, function, address, count)
    except RefusalError as refusal:
        return ExcCodes(refusal.code)
    return None


def _on_the_wire(device: ModbusDevice, sending: bool, frame: bytes) -> bytes:
    return device.faults.on_the_wire(frame) if sending else frame
