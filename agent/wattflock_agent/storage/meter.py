"""Energy from measured power. No I/O, and time is passed in."""

import math
from collections import defaultdict
from datetime import UTC, datetime

from wattflock_agent.baseline.shadow import Baseline
from wattflock_agent.devices.driver import Reading
from wattflock_agent.safety.guard import STALE_AFTER_POLLS
from wattflock_protocols import Interval

SOLAR = "solar_wh"  # for the household alone, so no interval has it
_ALWAYS_KNOWN = ("charged_wh", "discharged_wh", "leased_charged_wh", "leased_discharged_wh")
# A kill may lose a minute. The rest of that minute is for a poll that comes late, and for the write itself.
_LONGEST_UNSAVED_S = 55.0


class Meter:
    """Counts from zero at each boot. Across a gap in the readings it counts nothing rather than guess.

    A figure of the home or the baseline is given for an interval only if it was known at every poll.
    """

    def __init__(self, poll_s: float, interval_s: float, now: float, wall_s: float) -> None:
        self.total_wh = defaultdict[str, float](float, dict.fromkeys(_ALWAYS_KNOWN, 0.0))
        self._longest_gap_s = STALE_AFTER_POLLS * poll_s
        self._poll_s = poll_s
        self._interval_s = interval_s
        self._last_w: dict[str, float] = {}
        self._last_at = -math.inf
        self._soc: float | None = None
        self._baseline_soc: float | None = None
        self._known: set[str] | None = None  # the registers that were known at every poll of the open interval
        self._counter = 0
        self._saved_wh: dict[str, float] = {}  # of the open interval
        self._saved_until = now
        self._open(now, wall_s)

    def add(self, reading: Reading, leased: bool, now: float, baseline: Baseline | None = None) -> None:
        self._soc = reading.soc
        if reading.power_w is None:
            return
        self._baseline_soc = None if baseline is None else round(baseline.soc, 4)
        powers_w = _powers_w(reading, reading.power_w, leased, baseline)
        elapsed_s = now - self._last_at
        if elapsed_s <= self._longest_gap_s:
            known = powers_w.keys() & self._last_w.keys()
            self._known = known if self._known is None else self._known & known
            for name in known:
                self.total_wh[name] += (self._last_w[name] + powers_w[name]) / 2 * elapsed_s / 3600
        self._last_w = powers_w
        self._last_at = now

    def close(self, now: float, wall_s: float, *, clock_trusted: bool) -> Interval:
        """End the interval. Its start is counted back from now, so it is right even if NTP came in the middle."""
        interval = self.so_far(now, wall_s, clock_trusted=clock_trusted)
        self._counter += 1
        self._open(now, wall_s)
        return interval

    def take_unsaved(self, now: float) -> bool:
        """Whether the open interval must be saved now, since the next poll is too late. It then counts as saved."""
        if now + self._poll_s < self._saved_until + _LONGEST_UNSAVED_S:
            return False
        energy_wh = {name: wh for name, wh in self._energy_wh().items() if wh}
        has_moved = energy_wh != self._saved_wh
        self._saved_wh = energy_wh
        self._saved_until = self._counted_until(now)
        return has_moved

    def so_far(self, now: float, wall_s: float, *, clock_trusted: bool) -> Interval:
        """The open interval as it would be if it ended now, with the counter that it will have."""
        return Interval(
            counter=self._counter + 1,
            start=datetime.fromtimestamp(round(max(wall_s - (now - self._opened_at), 0), 3), UTC),
            duration_s=round(min(now - self._opened_at, 86_400), 3),
            clock_trusted=clock_trusted,
            soc=self._soc,
            baseline_soc=self._baseline_soc,
            **self._energy_wh(),
        )

    def _energy_wh(self) -> dict[str, float]:
        """Differences of rounded totals, so that rounding never adds up."""
        return {
            name: round(round(self.total_wh[name], 3) - round(self._before_wh.get(name, 0.0), 3), 3)
            for name in self._known or _ALWAYS_KNOWN
            if name != SOLAR
        }

    def _counted_until(self, now: float) -> float:
        """Energy is counted up to the last reading, and a later reading adds nothing across a long gap."""
        return max(self._last_at, now - self._longest_gap_s)

    def _open(self, now: float, wall_s: float) -> None:
        """Intervals end on the wall clock's multiples of their length, as a market's do."""
        self._opened_at = now
        self._before_wh = dict(self.total_wh)
        self._known = None
        self._saved_wh = {}
        self._saved_until = self._counted_until(now)
        self.due_at = now + self._interval_s * math.floor(wall_s / self._interval_s + 1.01) - wall_s


def _powers_w(reading: Reading, power_w: float, leased: bool, baseline: Baseline | None) -> dict[str, float]:
    """The power that flows into each register that is known now."""
    powers_w: dict[str, float] = {}

    def split(positive: str, negative: str, value_w: float) -> None:
        powers_w[positive] = max(value_w, 0.0)
        powers_w[negative] = max(-value_w, 0.0)

    split("charged_wh", "discharged_wh", power_w)
    split("leased_charged_wh", "leased_discharged_wh", power_w * leased)
    if reading.solar_w is not None:
        powers_w[SOLAR] = max(reading.solar_w, 0.0)
    demand_w = reading.demand_w
    on_grid = reading.grid_present is not False
    if demand_w is not None:
        split("imported_wh", "exported_wh", (demand_w + power_w) * on_grid)
    if baseline is not None:
        split("baseline_charged_wh", "baseline_discharged_wh", baseline.power_w)
        if demand_w is not None:
            split("baseline_imported_wh", "baseline_exported_wh", (demand_w + baseline.power_w) * on_grid)
        if baseline.error_w is not None:
            powers_w["baseline_error_wh"] = baseline.error_w
    return powers_w
