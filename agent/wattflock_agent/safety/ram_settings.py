"""The settings that the device keeps in RAM, and whether they still hold what the agent wrote."""

import asyncio
import math
from typing import NamedTuple

from wattflock_agent.devices.driver import Driver, Settings, Words, Write

READ_BACK_LAG_S = 1.5  # SunSpec allows a device 1 s


class _Sent(NamedTuple):
    write: Write
    before: Words | None
    at: float


class RamSettings:
    def __init__(self, driver: Driver, found: Settings) -> None:
        """`found` is what the device held before the agent took control."""
        self.expected = self._in_ram(driver, found)
        self.zeroed: set[str] = set()  # the device was seen to store 0 in these, in place of the agent's value
        self._driver = driver
        self._before = dict(self.expected)
        self._unread: dict[str, _Sent] = {}  # written, and not read since
        self._unanswered: set[str] = set()  # the last write to these may or may not have landed
        self._written_at: dict[str, float] = {}
        self._inexact: set[str] = set()  # the device was seen to clamp or round these

    async def write(self, write: Write) -> None:
        names = self.expected.keys() & write.values.keys()
        self._unanswered |= names
        self._written_at |= dict.fromkeys(names, _now())
        await self._driver.write(write.values)
        self._unanswered -= names
        for name in names:
            self._unread[name] = _Sent(write, self.expected[name], _now())
            self.expected[name] = write.values[name]

    def outlived(self, found: Settings, since: float) -> bool:
        """Whether a value that was written before that time is still there. None would outlive a reboot."""
        return any(
            found.get(name) == value != self._before[name] and self._written_at.get(name, math.inf) < since
            for name, value in self.expected.items()
        )

    async def lost(self, found: Settings) -> list[str]:
        """The settings that were changed after the device had stored the agent's value."""
        found = self._in_ram(self._driver, found)
        differing = [name for name, value in found.items() if value != self.expected.get(name, value)]
        lagging = {name for name in differing if self._may_lag(name, found[name])}
        explained = lagging | self._unanswered | (self._inexact & self._unread.keys())
        lost = [name for name in differing if name not in explained]
        if lost and self._unread.keys() >= set(lost) and await self._stored_so_again(lost, found):
            self._inexact.update(lost)
            lost = []
        if not lost:
            self.zeroed |= {name for name in self._inexact.intersection(differing) - lagging if not any(found[name])}
            self.expected |= {name: value for name, value in found.items() if name not in lagging}
            self._unread = {name: sent for name, sent in self._unread.items() if name in lagging}
            self._unanswered.clear()
        return lost

    async def _stored_so_again(self, names: list[str], found: Settings) -> bool:
        """Repeats the writes, which costs nothing in RAM. If the same values come back, the device makes them."""
        writes = [self._unread[name].write for name in names]
        for index, write in enumerate(writes):
            if write not in writes[:index] and self._driver.persistent.keys().isdisjoint(write.values):
                await self._driver.write(write.values)
        for wait_s in (0.0, READ_BACK_LAG_S):
            await asyncio.sleep(wait_s)
            again = await self._driver.settings()
            if any(again.get(name) != found[name] for name in names):
                return False
        return True

    def _may_lag(self, name: str, value: Words) -> bool:
        sent = self._unread.get(name)
        return sent is not None and value == sent.before and _now() < sent.at + READ_BACK_LAG_S

    @staticmethod
    def _in_ram(driver: Driver, settings: Settings) -> dict[str, Words]:
        return {name: words for name, words in settings.items() if name not in driver.persistent}


def _now() -> float:
    return asyncio.get_running_loop().time()
