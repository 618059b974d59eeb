"""The alarm list. An alarm stays on it until it has both cleared and been acknowledged."""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from wattflock_controller.foundation.text import storable

from .conditions import AlarmKind, Conditions

_log = logging.getLogger(__name__)

_CLEAR_AFTER_S = 6.0  # so that a flickering condition is one alarm
_MOST_CLEARED_LISTED = 200


@dataclass(frozen=True)
class Alarm:
    id: int
    kind: AlarmKind
    scope: str
    message: str
    raised_ms: int
    cleared_ms: int | None = None
    acknowledged_ms: int | None = None
    acknowledged_by: str | None = None


class AlarmList:
    def __init__(self, alarms: list[Alarm], last_id: int, changed: Callable[[Alarm], None]) -> None:
        self.alarms = {alarm.id: alarm for alarm in alarms}
        self._last_id = last_id
        self._changed = changed
        self._seen_at: dict[int, float] = {}
        self._worst: dict[int, str] = {}  # each standing alarm's message when it counted the most

    def update(self, conditions: Conditions, now_ms: int, now: float) -> None:
        """`now_ms` is the wall clock, for the record. `now` is the monotonic clock, which no time server moves."""
        active = {(alarm.kind, alarm.scope): alarm for alarm in self.alarms.values() if alarm.cleared_ms is None}
        for (kind, scope), message in conditions.items():
            message = storable(message)
            if alarm := active.pop((kind, scope), None):
                worst = self._worst.setdefault(alarm.id, alarm.message)
                self.alarms[alarm.id] = replace(alarm, message=message)
                if _count_in(message) >= _count_in(worst):
                    self._worst[alarm.id] = message
                if _count_in(message) > _count_in(worst):
                    self._changed(self.alarms[alarm.id])
            else:
                self._last_id += 1
                self._set(alarm := Alarm(self._last_id, kind, scope, message, now_ms))
                _log.warning("alarm: %s%s", f"{scope}: " if scope else "", message)
            self._seen_at[alarm.id] = now
        for alarm in active.values():
            if now - self._seen_at.setdefault(alarm.id, now) >= _CLEAR_AFTER_S:
                del self._seen_at[alarm.id]
                self._set(replace(alarm, message=self._worst.pop(alarm.id, alarm.message), cleared_ms=now_ms))
        for alarm in [alarm for alarm in self.alarms.values() if alarm.cleared_ms][:-_MOST_CLEARED_LISTED]:
            del self.alarms[alarm.id]

    def acknowledge(self, alarm_id: int, actor: str, now_ms: int) -> Alarm:
        alarm = self.alarms[alarm_id]
        if alarm.acknowledged_ms is None:
            self._set(alarm := replace(alarm, acknowledged_ms=now_ms, acknowledged_by=actor))
        return alarm

    def _set(self, alarm: Alarm) -> None:
        self.alarms[alarm.id] = alarm
        if alarm.cleared_ms and alarm.acknowledged_ms:
            del self.alarms[alarm.id]
        self._changed(replace(alarm, message=self._worst.get(alarm.id, alarm.message)))


def _count_in(message: str) -> int:
    """A message about several things begins with their number, as in "40 units not heard from"."""
    found = re.match(r"\d[\d,]* ", message)
    return int(found[0].replace(",", "")) if found else 0
