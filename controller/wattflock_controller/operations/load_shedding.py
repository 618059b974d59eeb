"""The timetables, the announced stages and the learnt hours, and all the coming outages that they give."""

import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from wattflock_controller.feeds.stamps import find_zone
from wattflock_controller.foundation.models import Strict
from wattflock_controller.grid.reserve import Outage, Outages
from wattflock_controller.grid.stages import StagePeriod
from wattflock_controller.grid.stages_file import MOST_PERIODS
from wattflock_controller.grid.timetable import ExpectedOutage, Source, Timetable
from wattflock_controller.grid.usual_outages import PowerCutRecord, UsualHours
from wattflock_controller.services.checks import NotGrantedError
from wattflock_controller.store import schema
from wattflock_controller.store.queries import Stored
from wattflock_controller.store.writer import Writer

_DAYS_AHEAD = 8  # from the last midnight in UTC, so that there is always a week
_DAY_S = 86_400
# The other seats of a cluster plan for a day, and one message must hold what they are told.
_SEATS_AHEAD_S = 2 * _DAY_S
_MOST_FOR_SEATS = 4000
_TIMETABLE_KEY = "timetable/"
_SETTINGS_KEY = "load_shedding"


class SheddingSettings(Strict):
    """It is stored in this form."""

    format: Literal[1] = 1
    stages: tuple[StagePeriod, ...] = ()  # in the order in which they were given
    learning: bool = True
    not_learning: frozenset[str] = frozenset()  # groups


class _Expansion(NamedTuple):
    inputs: tuple[object, ...]
    outages: list[ExpectedOutage]


class LoadShedding:
    """Its methods can be slow, so the cycle calls none. Each attribute is replaced whole, so any thread may read it."""

    def __init__(self, stored: Stored, writer: Writer, timezone: str, entered: Callable[[], Iterable[Outage]]) -> None:
        """`entered` gives the outages that operators have entered one by one."""
        self.timetables = {
            key.removeprefix(_TIMETABLE_KEY): Timetable.model_validate(value)
            for key, value in stored.state.items()
            if key.startswith(_TIMETABLE_KEY)
        }
        self.settings = SheddingSettings.model_validate(stored.state.get(_SETTINGS_KEY, {}))
        self.usual_hours: dict[str, UsualHours] = {}
        self.outages = Outages()
        self.outages_for_seats: tuple[Outage, ...] = ()
        self._writer = writer
        self._timezone = timezone
        self._entered = entered
        self._expansions: dict[str, _Expansion] = {}
        self._lock = threading.RLock()
        self.learn(stored.learnt.power_cuts, time.time())

    def set_timetable(self, group: str, timetable: Timetable) -> None:
        with self._lock:
            self.timetables = self.timetables | {group: timetable}
            self._store(_TIMETABLE_KEY + group, timetable.model_dump(mode="json"))

    def delete_timetable(self, group: str) -> bool:
        with self._lock:
            if group not in self.timetables:
                return False
            self.timetables = {name: timetable for name, timetable in self.timetables.items() if name != group}
            self._writer.delete(schema.state, key=_TIMETABLE_KEY + group)
            self.refresh(time.time())
        return True

    def announce_stages(self, periods: Sequence[StagePeriod]) -> None:
        """They replace those of the last file. A stage set by hand stays for the times that they leave open."""
        with self._lock:
            self._set_stages([*(period for period in self.settings.stages if period.by_hand), *periods])

    def set_stage(self, period: StagePeriod) -> None:
        """It goes before all that was given earlier."""
        from_s, until_s = period.span_s
        now_s = time.time()

        def replaced(old: StagePeriod) -> bool:
            same_areas = (old.include, old.exclude) == (period.include, period.exclude)
            return old.by_hand and same_areas and from_s <= max(old.span_s[0], now_s) and old.span_s[1] <= until_s

        with self._lock:
            self._set_stages([*(old for old in self.settings.stages if not replaced(old)), period])

    def clear_stages(self) -> None:
        with self._lock:
            self._set_stages([])

    def set_learning(self, group: str | None, enabled: bool) -> None:
        """For one group, or for the whole fleet."""
        with self._lock:
            off = self.settings.not_learning
            if group is None:
                self._change(learning=enabled)
            else:
                self._change(not_learning=off - {group} if enabled else off | {group})

    def learn(self, records: Mapping[str, PowerCutRecord], wall_s: float) -> None:
        zone = find_zone(self._timezone)
        found = {group: record.usual_hours(zone, wall_s) for group, record in records.items()}
        self.usual_hours = {group: hours for group, hours in found.items() if hours}
        self.refresh(wall_s)

    def source_for(self, group: str, wall_s: float) -> Source | None:
        """Learnt hours count only where there is no timetable, or where the timetable has run out."""
        timetable = self.timetables.get(group)
        if timetable and (timetable.last_s is None or timetable.last_s > wall_s):
            return "timetable"
        learning = self.settings.learning and group not in self.settings.not_learning
        return "learnt" if learning and group in self.usual_hours else None

    def outages_of(self, group: str, timetable: Timetable, wall_s: float, source: Source) -> list[ExpectedOutage]:
        midnight_s = wall_s // _DAY_S * _DAY_S
        return timetable.outages(group, self.settings.stages, (midnight_s, midnight_s + _DAYS_AHEAD * _DAY_S), source)

    def refresh(self, wall_s: float) -> None:
        """`outages` stays the same object while nothing changes, since a new one makes the programs plan again."""
        with self._lock:
            groups = sorted(self.timetables.keys() | self.usual_hours.keys())
            self._expansions = {group: self._expand(group, wall_s) for group in groups}
            every = [ExpectedOutage(**dict(outage), source="entered") for outage in self._entered()]
            every += [outage for expansion in self._expansions.values() for outage in expansion.outages]
            coming = sorted((each for each in every if each.end.timestamp() > wall_s), key=lambda each: each.start)
            if tuple(coming) != self.outages:
                self.outages = Outages(coming)
            until_s = wall_s // 3600 * 3600 + _SEATS_AHEAD_S
            near = [each for each in coming if each.source == "entered" or each.start.timestamp() < until_s]
            self.outages_for_seats = tuple(near[:_MOST_FOR_SEATS])

    def _expand(self, group: str, wall_s: float) -> _Expansion:
        source, hours = self.source_for(group, wall_s), self.usual_hours.get(group)
        if source == "timetable":
            timetable = self.timetables[group]
        elif source == "learnt" and hours:
            timetable = Timetable(timezone=self._timezone, slots=hours.slots)
        else:
            return _Expansion((), [])
        inputs = timetable, source, self.settings.stages, wall_s // _DAY_S
        before = self._expansions.get(group)
        if before and before.inputs == inputs:
            return before
        return _Expansion(inputs, self.outages_of(group, timetable, wall_s, source))

    def _set_stages(self, periods: list[StagePeriod]) -> None:
        ahead = tuple(period for period in periods if period.span_s[1] > time.time())
        if len(ahead) > MOST_PERIODS:
            raise NotGrantedError("stage", f"There would be over {MOST_PERIODS} stages ahead. Clear them first")
        self._change(stages=ahead)

    def _change(self, **changes: object) -> None:
        self.settings = self.settings.model_copy(update=changes)
        self._store(_SETTINGS_KEY, self.settings.model_dump(mode="json"))

    def _store(self, key: str, value: Any) -> None:
        self._writer.put(schema.state, {"key": key, "value": value})
        self.refresh(time.time())
