"""When a fill takes the device again, after it has given the device back. No I/O, and time is passed in."""

import math

_REFILL_AFTER_SOC = 0.1
_LONGEST_PAUSE = 12  # times the first


class Fill:
    """Each taking may wear the device's flash, and the write budget has to last until the fill ends."""

    def __init__(self, soc_max: float, first_pause_s: float) -> None:
        self.paused_until = -math.inf
        self._soc_max = soc_max
        self._pause_s = first_pause_s
        self._longest_pause_s = _LONGEST_PAUSE * first_pause_s
        self._full_soc = math.inf

    def is_full(self, soc: float) -> bool:
        """Once the SOC has fallen, the battery is not full again until a charge has ended."""
        if soc <= self._full_soc - _REFILL_AFTER_SOC:
            self._full_soc = math.inf
        return self._full_soc < math.inf

    def charge_ended(self, soc: float) -> None:
        """The sun, or a device that refuses, can end a charge long before the battery is full."""
        if soc > self._soc_max - _REFILL_AFTER_SOC:
            self._full_soc = soc

    def pause(self, now: float) -> None:
        self.paused_until = now + self._pause_s
        self._pause_s = min(2 * self._pause_s, self._longest_pause_s)
