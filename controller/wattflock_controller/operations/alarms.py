"""The alarm list. An alarm stays on it until it has both cleared and been acknowledged."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

from .conditions import AlarmKind, Conditions

_log = logging.getLogger(__name__)

_CLEAR_AFTER_MS = 6000  # so that a flickering condition is one alarm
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
        self._seen_ms: dict[int, int] = {}

    def update(self, conditions: Conditions, now_ms: int) -> None:
        active = {(alarm.kind, alarm.scope): alarm for alarm in self.alarms.values() if alarm.cleared_ms is None}
        for (kind, scope), message in conditions.items():
            if alarm := active.pop((kind, scope), None):
                self.alarms[alarm.id] = replace(alarm, message=message)  # stored with its next real change
            else:
                self._last_id += 1
                self._set(alarm := Alarm(self._last_id, kind, scope, message, now_ms))
                _log.warning("alarm: %s%s", f"{scope}: " if scope else "", message)
            self._seen_ms[alarm.id] = now_ms
        for alarm in active.values():
            if now_ms - self._seen_ms.setdefault(alarm.id, now_ms) >= _CLEAR_AFTER_MS:
                del self._seen_ms[alarm.id]
                self._set(replace(alarm, cleared_ms=now_ms))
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
        self._changed(alarm)
