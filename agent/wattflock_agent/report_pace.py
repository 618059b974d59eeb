"""Which polls are reported, while the controller asks for fewer reports. No I/O, and time is passed in.

Fewer reports spare the owner's data plan. The device is still polled as often, and news is still reported at once.
"""

import math
from dataclasses import dataclass

from wattflock_protocols import Info, Setpoint, Telemetry

MAX_REPORT_S = 300.0

_POLLS_AFTER_A_CHANGE = 2.5  # after a command, the device's settling time comes on top
_CHANGE_W = 50.0
_CHANGE_OF_RATING = 0.02
_LARGE_CHANGES = 10  # times as large
_BURST = 12.0


@dataclass
class _Allowance:
    """The extra reports that changes of some size may cost, so that a load that never rests cannot use up the data."""

    change_w: float
    per_report: float  # at the asked pace
    left: float = _BURST


class ReportPace:
    def __init__(self, info: Info, settle_s: float) -> None:
        self._poll_s = info.poll_s
        self._after_command_s = settle_s + _POLLS_AFTER_A_CHANGE * info.poll_s
        change_w = max(_CHANGE_W, _CHANGE_OF_RATING * max(info.max_charge_w, info.max_discharge_w))
        # Large changes have an allowance of their own, which small ones cannot use up.
        self._allowances = _Allowance(change_w, 0.6), _Allowance(_LARGE_CHANGES * change_w, 0.2)
        self._asked_s: float | None = None
        self._asked_until = -math.inf
        self._commanded_w: float | None = None
        self._every_poll_until = -math.inf
        self._last: Telemetry | None = None
        self._last_at = -math.inf

    def follow(self, setpoint: Setpoint, now: float) -> None:
        """The pace that a setpoint asks for ends after its `ttl_s`, so it does not outlast its controller for long."""
        wanted_s = min(setpoint.report_s or 0.0, MAX_REPORT_S)
        self._asked_s = wanted_s if wanted_s > self._poll_s else None
        self._asked_until = now + setpoint.ttl_s
        if setpoint.power_w != self._commanded_w:
            self._commanded_w = setpoint.power_w
            self._every_poll_until = now + self._after_command_s

    def report_next_poll(self) -> None:
        self._last = None

    def report_s(self, now: float) -> float | None:
        """The longest time between two reports. None if every poll is reported."""
        return self._asked_s if now < self._asked_until else None

    def is_due(self, report: Telemetry, now: float) -> bool:
        """Whether to send this report. If so, it counts as sent."""
        last, report_s = self._last, report.report_s
        if last is not None and _state(report) != _state(last):  # more than once, since a report can be lost
            self._every_poll_until = max(self._every_poll_until, now + _POLLS_AFTER_A_CHANGE * self._poll_s)
        if last is not None and report_s is not None and report_s == last.report_s:
            for allowance in self._allowances:
                allowance.left = min(allowance.left + allowance.per_report * self._poll_s / report_s, _BURST)
            on_time = now + self._poll_s / 2 >= self._last_at + report_s
            if not (on_time or now < self._every_poll_until or self._spend_on_change(_largest_change_w(report, last))):
                return False
        self._last, self._last_at = report, now
        return True

    def _spend_on_change(self, change_w: float) -> bool:
        for allowance in self._allowances:
            if change_w > allowance.change_w and allowance.left >= 1:
                allowance.left -= 1
                return True
        return False


def _largest_change_w(report: Telemetry, last: Telemetry) -> float:
    """A power that has become known, or unknown, counts as an infinite change."""
    names = "power_w", "load_w", "solar_w", "grid_w", "baseline_w"
    pairs = [(getattr(report, name), getattr(last, name)) for name in names]
    if any((now_w is None) != (last_w is None) for now_w, last_w in pairs):
        return math.inf
    return max((abs(now_w - last_w) for now_w, last_w in pairs if now_w is not None), default=0.0)


def _state(report: Telemetry) -> tuple[object, ...]:
    """Any change in this is reported at once."""
    in_force_w = report.setpoint and report.setpoint.power_w
    return report.grid_present, report.unavailable, report.faults, in_force_w
