"""What the times at which a unit's reports arrive say of its link."""

import math
from dataclasses import dataclass

from wattflock_protocols import Telemetry

_CLOCK_DRIFT = 0.005  # far more than a real clock's, so that one early report is soon forgotten
_LONGEST_DELAY_S = 20.0
_LONGEST_LATE_S = 10.0  # more is an outage, which no lease should ride out
_FORGOTTEN_OVER_S = 3600.0


@dataclass(slots=True)
class LinkTiming:
    late_s: float = 0.0  # the most by which a report has lately been overdue, whether it stalled or one was lost
    _heard_at: float = math.nan
    _due_at: float = math.inf
    _offset_s: float = math.inf  # our clock less the agent's, by the quickest of the recent reports

    def restart(self) -> None:
        """The agent has restarted, and so has its clock."""
        self._due_at = self._offset_s = math.inf

    def hear(self, report: Telemetry, now: float, poll_s: float) -> float:
        """Returns how much longer than the quickest reports this one was on its way. It is 0 if that is unknown."""
        elapsed_s = now - self._heard_at if now > self._heard_at else 0.0
        faded_s = self.late_s * math.exp(-elapsed_s / _FORGOTTEN_OVER_S)
        self.late_s = max(faded_s, min(now - self._due_at, _LONGEST_LATE_S))
        self._heard_at = now
        self._due_at = now + (report.report_s or poll_s)
        if report.clock_s is None:
            return 0.0
        offset_s = now - report.clock_s
        self._offset_s = min(self._offset_s + _CLOCK_DRIFT * elapsed_s, offset_s)
        return min(offset_s - self._offset_s, _LONGEST_DELAY_S)
