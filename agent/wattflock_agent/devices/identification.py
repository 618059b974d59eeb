"""Keeps checking that the device is still what it was found to be."""

import asyncio

from .driver import DeviceError, Driver, Nameplate

_FIRST_S = 30.0  # one refused request at the start can hide a register
_USUAL_S = 300.0
_AS_MONITOR_S = 60.0  # at the longest: the wait starts at one poll, and doubles


class Identification:
    def __init__(self, driver: Driver, nameplate: Nameplate, poll_s: float, *, monitor_family: bool) -> None:
        """With `monitor_family`, no device of this kind can be controlled, so being a monitor is no news."""
        self.nameplate = nameplate
        self.in_doubt = False  # it must be confirmed before the device is commanded
        self._driver = driver
        self._poll_s = poll_s
        self._monitor_family = monitor_family
        self._monitor_wait_s = poll_s
        self.due_at = _now() + min(self._next_wait_s(), _FIRST_S)

    async def refresh(self) -> None:
        """Identifies the device again. A new nameplate is believed once it has been read twice in a row."""
        self.due_at = _now() + _FIRST_S  # in case it fails
        found = await self._driver.identify()
        if found != self.nameplate:
            self.in_doubt = True
            again = await self._driver.identify()
            if again == found:
                self.nameplate = found
                self._monitor_wait_s = self._poll_s
            elif again != self.nameplate:
                raise DeviceError("two reads of the nameplate disagree")
        self.in_doubt = False
        self.due_at = _now() + self._next_wait_s()

    async def confirm(self) -> None:
        """Raises DeviceError unless the nameplate is still the same."""
        before = self.nameplate
        await self.refresh()
        if self.nameplate != before:
            raise DeviceError("the device's nameplate has changed")

    def _next_wait_s(self) -> float:
        if self._monitor_family or not self.nameplate.uncontrollable:
            return _USUAL_S
        wait_s = self._monitor_wait_s
        self._monitor_wait_s = min(2 * wait_s, _AS_MONITOR_S)
        return wait_s


def _now() -> float:
    return asyncio.get_running_loop().time()
