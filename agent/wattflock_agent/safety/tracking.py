"""Commanded power against measured power. No I/O, and time is passed in."""

import math
from collections import deque

from wattflock_agent.devices.driver import Reading
from wattflock_protocols import Info

_PATIENCE_S = 20.0
_TAPER_FROM_SOC = 0.9


class TrackingMonitor:
    def __init__(self, info: Info, settle_s: float) -> None:
        self.failing = False
        self.runaway = False  # it goes further than told, or the other way: the guard's sums no longer hold
        self._stepped = info.device_class == "stepped"
        self._noise_w = max(0.05 * max(info.max_charge_w, info.max_discharge_w), 60.0)
        self._settle_s = settle_s
        self._commands: deque[tuple[float, float]] = deque()  # (since, power), back to one settling time ago
        self._off_since = math.inf
        self._last = Reading()

    @property
    def off(self) -> bool:
        """Whether the last reading that could be judged was not as commanded."""
        return self._off_since < math.inf

    def commanded(self, power_w: float | None, now: float) -> None:
        """None means that the device was given back."""
        if power_w is None:
            self._commands.clear()
            self._off_since, self.failing, self.runaway = math.inf, False, False
        elif not self._commands or self._commands[-1][1] != power_w:
            self._commands.append((now, power_w))

    def measured(self, reading: Reading, now: float) -> None:
        # Where a command fixes an AC power, the battery takes up each change of sun or load until the next command.
        unforeseen_w = _change_w(self._last.solar_w, reading.solar_w) + _change_w(self._last.load_w, reading.load_w)
        self._last = reading
        settled = now - self._settle_s
        while len(self._commands) > 1 and self._commands[1][0] <= settled:
            self._commands.popleft()
        if not self._commands or self._commands[0][0] > settled or reading.power_w is None:
            return
        told = [power_w for _, power_w in self._commands]
        if self._stepped:
            told = [power_w for level_w in told for power_w in _stepped_powers_w(level_w, reading)]
        if (reading.soc or 0.0) >= _TAPER_FROM_SOC and max(told) > 0:
            told.append(0.0)
        low, high = min(told), max(told)
        tolerance_w = self._noise_w + 0.15 * max(-low, high)
        error_w = max(low - reading.power_w, reading.power_w - high)
        if tolerance_w < error_w <= tolerance_w + unforeseen_w and not self.failing:
            self._off_since = math.inf
            return
        if error_w <= tolerance_w:
            # Following a command near zero proves nothing, either way.
            if min(abs(low), abs(high)) > 2 * self._noise_w or not self.failing:
                self._off_since, self.failing = math.inf, False
            return
        self._off_since = min(self._off_since, now)
        if now - self._off_since >= _PATIENCE_S:
            self.failing = True
            self.runaway = not min(low, 0) - tolerance_w <= reading.power_w <= max(high, 0) + tolerance_w


def _change_w(before_w: float | None, after_w: float | None) -> float:
    return 0.0 if before_w is None or after_w is None else abs(after_w - before_w)


def _stepped_powers_w(level_w: float, reading: Reading) -> tuple[float, float]:
    """What a level may give: any solar that the house does not use can charge the battery on top of it."""
    solar_w = reading.solar_w or 0.0
    if level_w < 0:
        return -reading.net_load_w, solar_w - (reading.load_w or 0.0)
    return level_w, level_w + solar_w
