"""Energy from measured power. No I/O, and time is passed in."""

from ._guard import STALE_AFTER_POLLS


class Meter:
    """Counts from zero at each boot. Across a gap in the readings it counts nothing rather than guess."""

    def __init__(self, poll_s: float) -> None:
        self.charged_wh = 0.0
        self.discharged_wh = 0.0
        self._longest_gap_s = STALE_AFTER_POLLS * poll_s
        self._last: tuple[float, float] | None = None

    def add(self, power_w: float | None, now: float) -> None:
        if power_w is None:
            return
        if self._last and (elapsed_s := now - self._last[1]) <= self._longest_gap_s:
            for end_w in (self._last[0], power_w):  # each reading stands for half of the time between
                self.charged_wh += max(end_w, 0.0) * elapsed_s / 7200
                self.discharged_wh += max(-end_w, 0.0) * elapsed_s / 7200
        self._last = power_w, now
