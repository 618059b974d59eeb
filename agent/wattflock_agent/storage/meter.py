"""Energy from measured power. No I/O, and time is passed in."""

import math
from datetime import UTC, datetime

from wattflock_agent.devices.driver import Reading
from wattflock_agent.safety.guard import STALE_AFTER_POLLS
from wattflock_protocols import Interval

_FIELDS = ("charged_wh", "discharged_wh", "leased_charged_wh", "leased_discharged_wh")


class Meter:
    """Counts from zero at each boot. Across a gap in the readings it counts nothing rather than guess."""

    def __init__(self, poll_s: float, interval_s: float, now: float, wall_s: float) -> None:
        self.total_wh = dict.fromkeys(_FIELDS, 0.0)
        self._longest_gap_s = STALE_AFTER_POLLS * poll_s
        self._interval_s = interval_s
        self._last: tuple[float, bool, float] | None = None
        self._soc: float | None = None
        self._counter = 0
        self._open(now, wall_s)

    def add(self, reading: Reading, leased: bool, now: float) -> None:
        self._soc = reading.soc
        if reading.power_w is None:
            return
        if self._last and (elapsed_s := now - self._last[2]) <= self._longest_gap_s:
            for power_w, under_lease in (self._last[:2], (reading.power_w, leased)):  # each for half the time between
                name, energy_wh = "charged_wh" if power_w > 0 else "discharged_wh", abs(power_w) * elapsed_s / 7200
                self.total_wh[name] += energy_wh
                self.total_wh[f"leased_{name}"] += energy_wh * under_lease
        self._last = reading.power_w, leased, now

    def close(self, now: float, wall_s: float, *, clock_trusted: bool) -> Interval:
        """End the interval. Its start is counted back from now, so it is right even if NTP came in the middle."""
        self._counter += 1
        interval = Interval(
            counter=self._counter,
            start=datetime.fromtimestamp(round(max(wall_s - (now - self._opened_at), 0), 3), UTC),
            duration_s=round(min(now - self._opened_at, 86_400), 3),
            clock_trusted=clock_trusted,
            soc=self._soc,
            # Differences of rounded totals, so that rounding never adds up.
            **{name: round(round(self.total_wh[name], 3) - round(self._before_wh[name], 3), 3) for name in _FIELDS},
        )
        self._open(now, wall_s)
        return interval

    def _open(self, now: float, wall_s: float) -> None:
        """Intervals end on the wall clock's multiples of their length, as a market's do."""
        self._opened_at, self._before_wh = now, dict(self.total_wh)
        self.due_at = now + self._interval_s * math.floor(wall_s / self._interval_s + 1.01) - wall_s
