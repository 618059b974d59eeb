"""Modbus TCP, RTU, and RTU through a gateway. With rtu.py, the only client code that knows pymodbus."""

import logging
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Protocol

from pymodbus import FramerType, ModbusException
from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient, ModbusBaseClient
from pymodbus.pdu import ModbusPDU

from wattflock_agent.devices.driver import DeviceError, RefusedError
from wattflock_protocols.profile import Link, Table

from .endpoint import Endpoint
from .request_queue import RequestQueue
from .rtu import ReplyFilter

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # we report each failure ourselves, once

_REFUSALS = {1: "no such function", 2: "no such address", 3: "bad value"}  # asking again would not help
_PASSING_TROUBLE = {
    4: "the device failed to carry out the request",
    5: "the device needs more time",
    6: "the device is busy",
    10: "the gateway has no path to that unit id",
    11: "nothing answers at that unit id",
}


class Bus(Protocol):
    async def read(self, table: Table, address: int, count: int, unit: int | None = None) -> list[int]: ...

    async def write(self, address: int, words: Sequence[int], unit: int | None = None) -> None: ...

    def reset(self) -> None: ...


class ModbusBus:
    def __init__(self, endpoint: Endpoint, link: Link) -> None:
        self._endpoint = endpoint
        self._link = link
        self._client: ModbusBaseClient | None = None
        self._rtu_replies = None if endpoint.transport == "tcp" else ReplyFilter()
        # Only Modbus TCP numbers its replies. On the others, a late one must be waited out.
        self._queue = RequestQueue(link.spacing_s, 0.0 if endpoint.transport == "tcp" else link.timeout_s, self._close)

    async def read(self, table: Table, address: int, count: int, unit: int | None = None) -> list[int]:
        what = f"reading {count} from {table} register {address}"

        def send(client: ModbusBaseClient) -> Awaitable[ModbusPDU]:
            request = client.read_input_registers if table == "input" else client.read_holding_registers
            return request(address, count=count, device_id=self._link.unit if unit is None else unit)

        reply = await self._queue.ask(lambda: self._exchange(what, send, lambda r: len(r.registers) == count))
        return list(reply.registers)

    async def write(self, address: int, words: Sequence[int], unit: int | None = None) -> None:
        what = f"writing {list(words)} to register {address}"
        device_id = self._link.unit if unit is None else unit
        single = len(words) == 1 and self._link.single_write_function == 6
        if single and self._rtu_replies and self._rtu_replies.echoes is None:
            with suppress(RefusedError):  # any answer shows whether the line echoes
                await self.read("holding", address, 1, unit)

        def send(client: ModbusBaseClient) -> Awaitable[ModbusPDU]:
            if single:
                return client.write_register(address, words[0], device_id=device_id)
            return client.write_registers(address, list(words), device_id=device_id)

        await self._queue.tell(lambda: self._exchange(what, send, lambda r: r.address == address))

    def reset(self) -> None:
        self._queue.reset()

    async def _exchange(
        self, what: str, send: Callable[[ModbusBaseClient], Awaitable[ModbusPDU]], matches: Callable[[ModbusPDU], bool]
    ) -> ModbusPDU:
        try:
            reply = await send(await self._connected())
        except (ModbusException, OSError):
            raise DeviceError(f"{self._endpoint}: no valid reply to {what}") from None
        if reply.isError():
            code = reply.exception_code
            if code in _REFUSALS:
                raise RefusedError(f"{self._endpoint} refused {what}: {_REFUSALS[code]}")
            trouble = _PASSING_TROUBLE.get(code, "the device reports a fault")
            raise DeviceError(f"{self._endpoint}: {trouble} (exception {code} when {what})")
        if not matches(reply):
            raise DeviceError(f"{self._endpoint}: the reply to {what} belongs to another request")
        return reply

    async def _connected(self) -> ModbusBaseClient:
        if self._client is None or not self._client.connected:
            self._close()
            self._client = self._new_client()
            if not await self._client.connect():
                raise DeviceError(f"cannot connect to {self._endpoint}")
        return self._client

    def _new_client(self) -> ModbusBaseClient:
        # Retrying and reconnecting are ours: pymodbus would repeat a write, and has no jitter.
        at, timeout_s = self._endpoint, self._link.timeout_s
        replies = self._rtu_replies
        if at.transport == "serial":
            return AsyncModbusSerialClient(
                at.host, baudrate=self._link.baud, timeout=timeout_s, retries=0, reconnect_delay=0, trace_packet=replies
            )
        framer = FramerType.SOCKET if at.transport == "tcp" else FramerType.RTU
        return AsyncModbusTcpClient(
            at.host, port=at.port, framer=framer, timeout=timeout_s, retries=0, reconnect_delay=0, trace_packet=replies
        )

    def _close(self) -> None:
        if self._client:
            self._client.close()
            self._client = None
