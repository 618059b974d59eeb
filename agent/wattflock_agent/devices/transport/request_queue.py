"""The manners of any line to a device: one request in flight, paced, and resynchronised after a bad reply."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from typing import TypeVar

from wattflock_agent.devices.driver import DeviceError, RefusedError

_T = TypeVar("_T")


class RequestQueue:
    def __init__(self, spacing_s: float, drain_s: float, disconnect: Callable[[], None]) -> None:
        """`drain_s` is how long a late reply may still arrive, and be taken for the next one."""
        self._spacing_s = spacing_s
        self._drain_s = drain_s
        self._disconnect = disconnect
        self._lock = asyncio.Lock()
        self._quiet_until = -math.inf

    async def ask(self, exchange: Callable[[], Awaitable[_T]]) -> _T:
        """An exchange that changes nothing, and so can be tried a second time."""
        try:
            return await self.tell(exchange)
        except RefusedError:
            raise
        except DeviceError:
            return await self.tell(exchange)

    async def tell(self, exchange: Callable[[], Awaitable[_T]]) -> _T:
        """An exchange that is tried once: a write whose reply was lost may still have worn the flash."""
        async with self._lock:
            if (wait_s := self._quiet_until - _now()) > 0:
                await asyncio.sleep(wait_s)
            task = asyncio.current_task()
            assert task is not None
            cancellations = task.cancelling()
            try:
                return await exchange()
            except RefusedError:
                raise
            except (DeviceError, asyncio.CancelledError):
                self.reset()
                raise
            finally:
                self._quiet_until = max(self._quiet_until, _now() + self._spacing_s)
                if task.cancelling() > cancellations:  # before Python 3.12, pymodbus's wait_for can swallow one
                    raise asyncio.CancelledError

    def reset(self) -> None:
        self._disconnect()
        self._quiet_until = _now() + self._drain_s


def _now() -> float:
    return asyncio.get_running_loop().time()
