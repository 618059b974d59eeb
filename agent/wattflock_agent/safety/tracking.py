"""Commanded power against measured power. No I/O, and time is passed in."""

import math
from collections import deque

from wattflock_agent.devices.driver import Reading
from wattflock_protocols import Info

_PATIENCE_S = 20.0
_TAPER_FROM_SOC = 0.9
# The slowest device that still counts as following. The dead time includes the age of its readings.
_LONGEST_DEAD_TIME_S = 6.0
_LONGEST_LAG_S = 12.0


class TrackingMonitor:
    def __init__(self, info: Info, settle_s: float) -> None:
        self.failing = False
        self.runaway = False  # it goes further than told, or the other way: the guard's sums no longer hold
        self._stepped = info.device_class == "stepped"
        self._noise_w = max(0.05 * max(info.max_charge_w, info.max_discharge_w), 60.0)
        self._settle_s = settle_s
        self._commands: deque[tuple[float, float]] = deque()  # (since, power), back to one settling time ago
        self._slow = _SlowRange()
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
            self._slow = _SlowRange()
            self._off_since, self.failing, self.runaway = math.inf, False, False
        elif not self._commands or self._commands[-1][1] != power_w:
            self._commands.append((now, power_w))
            self._slow.commanded(power_w, self._last.power_w, now)

    def measured(self, reading: Reading, now: float) -> None:
        # Where a command fixes an AC power, the battery takes up each change of sun or load until the next command.
        unforeseen_w = _change_w(self._last.solar_w, reading.solar_w) + _change_w(self._last.load_w, reading.load_w)
        self._last = reading
        settled = now - self._settle_s
        slow_low_w, slow_high_w = self._slow.at(now)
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
        low, high = min(low, slow_low_w), max(high, slow_high_w)
        only_slow = low - tolerance_w <= reading.power_w <= high + tolerance_w
        if now - self._off_since >= _PATIENCE_S and (self.failing or not only_slow):
            self.failing = True
            self.runaway = not min(low, 0) - tolerance_w <= reading.power_w <= max(high, 0) + tolerance_w


class _SlowRange:
    """The powers at which a device could be now, if it is slow and otherwise obeys."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[float, float]] = deque()  # (since, power) of commands that may not have acted yet
        self._acting_w: float | None = None
        self._low_w = math.inf
        self._high_w = -math.inf
        self._at = -math.inf

    def commanded(self, power_w: float, measured_w: float | None, now: float) -> None:
        if self._acting_w is None:
            self._acting_w = self._low_w = self._high_w = measured_w or 0.0
            self._at = now
        self._waiting.append((now, power_w))

    def at(self, now: float) -> tuple[float, float]:
        while self._waiting and self._waiting[0][0] + _LONGEST_DEAD_TIME_S <= now:
            since, power_w = self._waiting.popleft()
            self._approach(since + _LONGEST_DEAD_TIME_S)
            self._acting_w = power_w
        self._approach(now)
        waiting_w = [power_w for _, power_w in self._waiting]
        return min([self._low_w, *waiting_w]), max([self._high_w, *waiting_w])

    def _approach(self, now: float) -> None:
        """A quick device is at its command at once, and the slowest moves towards it."""
        if (acting_w := self._acting_w) is None:
            return
        left = math.exp(min(self._at - now, 0.0) / _LONGEST_LAG_S)
        self._low_w = acting_w + min(self._low_w - acting_w, 0.0) * left
        self._high_w = acting_w + max(self._high_w - acting_w, 0.0) * left
        self._at = max(self._at, now)


def _change_w(before_w: float | None, after_w: float | None) -> float:
    return 0.0 if before_w is None or after_w is None else abs(after_w - before_w)


def _stepped_powers_w(level_w: float, reading: Reading) -> tuple[float, float]:
    """What a level may give: any solar that the house does not use can charge the battery on top of it."""
    solar_w = reading.solar_w or 0.0
    if level_w < 0:
        return -reading.net_load_w, solar_w - (reading.load_w or 0.0)
    return level_w, level_w + solar_w
