"""Joins a driver to a simulated device with no socket. It is both a Modbus bus and a text port."""

import asyncio
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from wattflock_agent.devices.driver import DeviceError, RefusedError
from wattflock_agent.devices.transport.request_queue import RequestQueue
from wattflock_protocols.profile import Link

from .base import RefusalError

_T = TypeVar("_T")
_PASSING_EXCEPTIONS = (6, 10, 11)  # busy, and a gateway's two: the real transport tries a read again after these


class Wire:
    def __init__(self, device: Any, link: Link) -> None:
        self.device = device
        self.link = link
        self._line = RequestQueue(link.spacing_s, 0, lambda: None)

    def bus(self, _: object) -> "Wire":
        """With `port`, this lets `open_driver` use the wire in place of a connection."""
        return self

    port = bus

    async def read(self, table: str, address: int, count: int, unit: int | None = None) -> list[int]:
        function = 4 if table == "input" else 3
        unit = unit or self.link.unit
        send: Callable[[], list[int]] = partial(self.device.read, unit, function, address, count)
        return await self._line.ask(partial(self._exchange, send))

    async def write(self, address: int, words: Sequence[int], unit: int | None = None) -> None:
        function = self.link.single_write_function if len(words) == 1 else 16
        unit = unit or self.link.unit
        await self._line.tell(lambda: self._exchange(lambda: self.device.write(unit, function, address, words)))

    async def exchange(self, request: bytes) -> bytes:
        reply: bytes = await self._line.tell(lambda: self._exchange(lambda: self.device.answer(request)))
        return reply

    def reset(self) -> None:
        """There is no connection to drop."""

    close = reset

    async def _exchange(self, send: Callable[[], _T]) -> _T:
        """Half of what is lost is a request, which the device never sees. The other half is a reply."""
        faults = self.device.faults
        lost = faults.chance.choice(["request", "reply"]) if faults.loses_request() else None
        refusal = None
        if lost != "request":
            try:
                reply = send()
            except RefusalError as error:
                refusal = error
        if lost or faults.silent or faults.rebooting:
            await asyncio.sleep(self.link.timeout_s)
            raise DeviceError("no reply")
        if refusal:
            raise (DeviceError if refusal.code in _PASSING_EXCEPTIONS else RefusedError)(str(refusal))
        return reply
