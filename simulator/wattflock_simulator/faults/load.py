"""The program that drives the fleet, and whether the fleet follows it."""

import math
from collections.abc import Iterable
from datetime import UTC, datetime

_HALF_S = 4.0  # a whole wave divides an hour, so a clock that jumps by hours asks for the same power
_AFTER_FAULTS_S = 240.0
DISCHARGE = 0.9  # of the charge: the round trip, so that SOC does not drift
_TOLERANCE = 0.1  # of the swing
_HELD_S = 0.5


class Wave:
    """A square wave, which an old setpoint cannot pass for."""

    def __init__(self, swing_w: float, start_s: float) -> None:
        self._swing_w, self._start_s = swing_w, start_s
        self._off_at = -math.inf
        self._met: set[int] = set()

    def program(self, duration_s: float, jumps_h: Iterable[int]) -> dict[str, object]:
        """With steps wherever a clock will jump to, and none between."""
        hours, halves = sorted({0, *jumps_h}), 2 * math.ceil((duration_s + _AFTER_FAULTS_S) / _HALF_S / 2)
        steps = [
            {"after_s": 3600 * (hour - hours[0]) + half * _HALF_S, "power_w": self._power_w(half) * (half < halves)}
            for hour in hours
            for half in range(halves + 1)
        ]
        start, end = (datetime.fromtimestamp(self._start_s + 3600 * h, UTC) for h in (hours[0], hours[-1] + 1))
        service = {"kind": "schedule", "steps": steps}
        return {"name": "faults", "service": service, "start": start.isoformat(), "end": end.isoformat()}

    def followed(self, delivered_w: float, wall_s: float) -> bool:
        """Call it often. True once the fleet has settled on two steps in a row."""
        half = int((wall_s - self._start_s) // _HALF_S)
        if self._off_at == -math.inf or not self.is_near(delivered_w, wall_s):
            self._off_at = wall_s
        elif wall_s >= self._off_at + _HELD_S:
            self._met.add(half)
        return {half - 1, half} <= self._met

    def is_near(self, delivered_w: float, wall_s: float) -> bool:
        half = int((wall_s - self._start_s) // _HALF_S)
        return abs(delivered_w - self._power_w(half)) <= _TOLERANCE * self._swing_w

    def _power_w(self, half: int) -> float:
        return self._swing_w * (1.0 if half % 2 else -DISCHARGE)
