"""One group's timetable of load shedding, and the outages that it gives."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from functools import lru_cache
from typing import Literal, NamedTuple, TypeAlias

from dateutil.tz import datetime_exists

from wattflock_controller.feeds.stamps import find_zone
from wattflock_controller.foundation.models import Strict

from .reserve import LONGEST_OUTAGE, Outage
from .stages import StagePeriod, stages_in_force

Span: TypeAlias = tuple[float, float]  # a start and an end, in seconds since 1970
Source: TypeAlias = Literal["entered", "timetable", "learnt"]

DAY_MIN = 1440
_NAMES: dict[Source, str] = {"timetable": "Load shedding", "learnt": "Usual outage (learnt)"}


class ExpectedOutage(Outage):
    source: Source


class Slot(NamedTuple):
    """Hours on the local clock that come again and again. With neither kind of day, they come every day."""

    start_min: int  # after midnight
    end_min: int  # after the same midnight, so it is above 1440 for a slot that crosses the next one
    weekday: int | None = None  # Monday is 0
    day_of_month: int | None = None
    stage: int | None = None  # the lowest stage at which it is cut

    def falls_on(self, day: date) -> bool:
        return self.weekday in (None, day.weekday()) and self.day_of_month in (None, day.day)


class Timetable(Strict):
    """It is stored in this form."""

    format: Literal[1] = 1
    timezone: str
    slots: tuple[Slot, ...] = ()
    dated: tuple[Span, ...] = ()  # from a calendar, or from rows that name a date
    area: str | None = None  # whose stages it follows
    soc: float = 1.0

    @property
    def has_stages(self) -> bool:
        return any(slot.stage is not None for slot in self.slots)

    @property
    def last_s(self) -> float | None:
        """When it runs out. None if it never does."""
        return None if self.slots else max((end_s for _, end_s in self.dated), default=0.0)

    def spans(self, stages: Sequence[StagePeriod], first_s: float, last_s: float) -> list[Span]:
        """Those that touch that time, in order. Slots that meet or overlap are one span."""
        zone = find_zone(self.timezone)
        in_force = [each for each in stages_in_force(stages, self.area) if each[1] > first_s - 2 * 86_400]
        spans = list(self.dated)
        for day in _days(zone, first_s, last_s):
            for slot in self.slots:
                if not slot.falls_on(day):
                    continue
                start_s, end_s = local_span(day, slot.start_min, slot.end_min, zone)
                if slot.stage is None:
                    spans.append((start_s, end_s))
                else:
                    cutting = ((from_s, until_s) for from_s, until_s, stage in in_force if stage >= slot.stage)
                    spans += [(max(start_s, from_s), min(end_s, until_s)) for from_s, until_s in cutting]
        return [(start_s, end_s) for start_s, end_s in joined(spans) if end_s > first_s and start_s < last_s]

    def outages(
        self, group: str | None, stages: Sequence[StagePeriod], span: Span, source: Source = "timetable"
    ) -> list[ExpectedOutage]:
        outages = []
        for start_s, end_s in self.spans(stages, *span):
            start, end = datetime.fromtimestamp(start_s, UTC), datetime.fromtimestamp(end_s, UTC)
            if end - start > LONGEST_OUTAGE:  # so it is cut to the time that was asked for
                start = max(start, datetime.fromtimestamp(span[0], UTC))
                end = min(end, start + LONGEST_OUTAGE)
            name = _NAMES[source]
            outages.append(ExpectedOutage(name=name, start=start, end=end, group=group, soc=self.soc, source=source))
        return outages


def joined(spans: Iterable[Span]) -> list[Span]:
    """In order, without the empty ones, and with those that meet or overlap made one."""
    result: list[Span] = []
    for start_s, end_s in sorted(span for span in spans if span[1] > span[0]):
        if result and start_s <= result[-1][1]:
            result[-1] = result[-1][0], max(result[-1][1], end_s)
        else:
            result.append((start_s, end_s))
    return result


@lru_cache(maxsize=4096)  # many groups have the same hours
def local_span(day: date, start_min: int, end_min: int, zone: tzinfo) -> Span:
    """From the first moment at which the clock shows a time within the slot, until the last such moment."""
    midnight, minute = datetime.combine(day, time(), zone), timedelta(minutes=1)
    first, last = midnight + start_min * minute, midnight + (end_min - 1) * minute
    while not datetime_exists(first):
        first += minute
    while not datetime_exists(last):
        last -= minute
    return first.timestamp(), last.replace(fold=1).timestamp() + 60


def _days(zone: tzinfo, first_s: float, last_s: float) -> Iterator[date]:
    """With a day more at each end, for the slots that cross midnight."""
    first, last = (datetime.fromtimestamp(at_s, zone).date() for at_s in (first_s, last_s))
    return (first + timedelta(days=days) for days in range(-1, (last - first).days + 2))
