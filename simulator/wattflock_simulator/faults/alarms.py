"""Whether an alarm names the right part, once something has been wrong for a minute. Time is passed in."""

from collections.abc import Collection
from typing import Literal, TypeAlias

from .findings import Findings
from .schedule import MINUTE_S, Kind

Job: TypeAlias = Literal["follow its program", "store metered energy"]

_SEEN_WITHIN_S = 5.0  # one look at the alarms may fail
_CONTROLLER = frozenset({"controller", "standby"})
_BROKER = frozenset({"broker", "redundancy"})
# The alarms that name the part which each fault breaks. The other faults are no excuse for a minute's failure.
_RIGHT: dict[Kind, frozenset[str]] = {
    "kill_controller": _CONTROLLER,
    "freeze_controller": _CONTROLLER,
    "kill_broker": _BROKER,
    "freeze_broker": _BROKER,
    "cut_link": frozenset({"broker"}),
    "stall_link": frozenset({"broker"}),
    "kill_database": frozenset({"database"}),
    "freeze_database": frozenset({"database"}),
    "full_disk": frozenset({"disk"}),
    "cut_homes": frozenset({"offline"}),
}
_LEFT_BROKEN: dict[Kind, frozenset[str]] = {"full_disk": _BROKER | {"database"}}  # when the fault itself is over


class AlarmChecks:
    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._done_at: dict[Job, float] = {}
        self._began_at: dict[Kind, float] = {}  # of the faults that last
        self._ended_at: dict[Kind, float] = {}
        self._named: set[Kind] = set()
        self._seen_at: dict[str, float] = {}  # by the alarm's kind
        self._minutes_judged: dict[tuple[str, float], int] = {}  # by subject and start

    def done(self, job: Job, now: float) -> None:
        """A job is watched from the first time that it is done."""
        self._done_at[job] = now

    def began(self, fault: Kind, now: float) -> None:
        if fault in _RIGHT:
            self._began_at[fault] = now
            self._named.discard(fault)

    def ended(self, fault: Kind, now: float) -> None:
        if self._began_at.pop(fault, None) is not None:
            self._ended_at[fault] = now

    def step(self, standing: Collection[str], now: float) -> None:
        """`standing` are the kinds of the alarms that the control room shows. If none answers, there are none."""
        self._seen_at |= dict.fromkeys(standing, now)
        for fault, began_at in self._began_at.items():
            if fault not in self._named and _RIGHT[fault].intersection(standing):
                self._named.add(fault)
                self._findings.measure("alarm_raised_after_s", now - began_at)
            if self._another_minute(fault, began_at, now):
                self._findings.counts["faults_of_a_minute"] += 1
                self._judge(fault, "it has lasted", _RIGHT[fault], now)
        for job, done_at in self._done_at.items():
            if self._another_minute(job, done_at, now):
                self._findings.counts["failures_of_a_minute"] += 1
                self._judge("the fleet", f"it could not {job} for", self._right_since(done_at), now)

    def _another_minute(self, subject: str, since: float, now: float) -> bool:
        minutes = int((now - since) // MINUTE_S)
        if minutes <= self._minutes_judged.get((subject, since), 0):
            return False
        self._minutes_judged[subject, since] = minutes
        return True

    def _right_since(self, since: float) -> frozenset[str]:
        """A part that is broken now comes before one that has been mended."""
        if self._began_at:
            return frozenset().union(*(_RIGHT[fault] for fault in self._began_at))
        mended = [fault for fault, ended_at in self._ended_at.items() if ended_at >= since]
        return frozenset().union(*(_RIGHT[fault] | _LEFT_BROKEN.get(fault, frozenset()) for fault in mended))

    def _judge(self, subject: str, what: str, right: frozenset[str], now: float) -> None:
        shown = {kind for kind, seen_at in self._seen_at.items() if seen_at >= now - _SEEN_WITHIN_S}
        if not shown & right:
            wanted = f"The right alarm is {' or '.join(sorted(right))}" if right else "No part was broken"
            detail = f"{what} a minute. {wanted}, and the alarms are: {', '.join(sorted(shown)) or 'none'}"
            self._findings.violate("alarm", subject, detail)
