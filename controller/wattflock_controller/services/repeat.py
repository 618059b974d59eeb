"""A weekly pattern. Each occurrence keeps the first one's times on the local clock, even across a clock change."""

from collections.abc import Iterator
from datetime import UTC, date, datetime, timedelta
from typing import Annotated, Literal, TypeAlias, get_args

from pydantic import Field

from wattflock_controller.accounts.tariff import TimeZone
from wattflock_controller.feeds.stamps import find_zone
from wattflock_controller.foundation.models import Moment, Strict

Weekday: TypeAlias = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
Span: TypeAlias = tuple[datetime, datetime]

_DAY = timedelta(days=1)


class Repeat(Strict):
    days: Annotated[tuple[Weekday, ...], Field(min_length=1, max_length=7, description="On which it starts")]
    until: Moment = Field(description="No occurrence starts at or after this time")
    timezone: TimeZone | None = Field(default=None, description="The fleet's, if left out")

    def spans(self, first: Span, since: datetime) -> Iterator[Span]:
        """The occurrences that end after `since`, in order. `first` gives the times of day, and the earliest date."""
        zone = find_zone(self.timezone or "UTC")
        local_start, local_end = (moment.astimezone(zone).replace(tzinfo=None, fold=0) for moment in first)
        on_the_clock = local_end - local_start
        length = on_the_clock if on_the_clock > timedelta(0) else first[1] - first[0]

        def span_on(day: date) -> Span:
            """A time that the clock skips comes an hour later, and a time that it repeats is the first of the two."""
            start = datetime.combine(day, local_start.time(), zone)
            start_utc, end_utc = start.astimezone(UTC), (start + length).astimezone(UTC)
            return start_utc, end_utc if end_utc > start_utc else start_utc + length

        day = max(local_start.date(), since.astimezone(zone).date() - 2 * _DAY)
        while (span := span_on(day))[0] < self.until:
            if span[1] > since and get_args(Weekday)[day.weekday()] in self.days:
                yield span
            day += _DAY
